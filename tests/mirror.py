"""A mirror of the collection on the loopback interface, with the faults of real ones.

    with serve({"/MM/HB/a.tar.gz": archive("a", matrix)}, {"/MM/HB/a.tar.gz": ["500", "cut"]}) as mirror:
        download(entry, folder, mirror.url)

Each GET of a path uses up the next of its faults; after those it is served rightly. Give
`itertools.repeat("cut")` for a fault that lasts. The server also answers as an HTTP proxy,
from its own files, and makes tunnels to the other servers on 127.0.0.1.
"""

import io
import select
import socket
import tarfile
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import scipy.io

# Beside these, any status such as "404" is a fault. "429:3" also has a Retry-After of 3.
FAULTS = ("redirect", "loop", "cut", "cut-no-length", "no-length", "chunked", "html", "gzip-label", "hang")


@dataclass
class Mirror:
    url: str
    requests: list = field(default_factory=list)  # (method, target, headers)

    @property
    def gets(self):
        return [target for method, target, _ in self.requests if method == "GET"]


def tar_gz(members):
    """An archive of {name: bytes}."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def archive(name, matrix, rhs=None):
    """A sparse matrix packed as the collection packs it."""
    members = {}
    for ending, array in (("", matrix), ("_b", None if rhs is None else rhs.reshape(len(rhs), -1))):
        if array is not None:
            scipy.io.mmwrite(buffer := io.BytesIO(), array)
            members[f"{name}/{name}{ending}.mtx"] = buffer.getvalue()
    return tar_gz(members)


def index(*matrices):
    """An ssstats.csv, served at /files/ssstats.csv, of (group, name, rows, columns, nnz) tuples."""
    rows = [f"{g},{name},{m},{n},{nnz},1,0,0,0,1,1,test problem,{nnz}" for g, name, m, n, nnz in matrices]
    return "\n".join([str(len(rows)), "01-Jan-2020 00:00:00", *rows, ""]).encode()


@contextmanager
def refusing():
    """The URL of a port that refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@contextmanager
def silent():
    """The URL of a port that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as held:
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@contextmanager
def serve(files, faults=None, files_at=None, tls=None):
    """Serves {path: bytes}, with {path: faults}, and yields a `Mirror`.

    With the URL `files_at`, it redirects its files there, as the collection's site does. `tls` is an SSLContext.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files, server.files_at = files, files_at
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.faults = {path: iter(names) for path, names in (faults or {}).items()}
        server.mirror = Mirror(f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}")
        server.closing = threading.Event()
        thread = threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True)
        thread.start()
        try:
            yield server.mirror
        finally:
            server.closing.set()
            server.shutdown()
            thread.join()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *args):
        pass

    def redirected(self):
        """Notes the request, and answers it if the files are elsewhere."""
        self.server.mirror.requests.append((self.command, self.path, self.headers))
        path = urlsplit(self.path).path
        if is_moved := self.server.files_at and path.startswith(("/MM/", "/files/")):
            self.answer(301, headers={"Location": self.server.files_at + path})
        return is_moved

    def do_CONNECT(self):
        self.server.mirror.requests.append(("CONNECT", self.path, self.headers))
        self.close_connection = True
        port = int(self.path.removeprefix("127.0.0.1:"))
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                other[ready].sendall(data)

    def do_HEAD(self):
        if not self.redirected():
            self.answer(200 if urlsplit(self.path).path in self.server.files else 404)

    def do_GET(self):
        if self.redirected():
            return
        path = urlsplit(self.path).path.removeprefix("/moved")
        fault, _, wait = str(next(self.server.faults.get(path, iter(())), "")).partition(":")
        body = self.server.files.get(path)
        if fault.isdigit() or body is None:
            self.answer(int(fault) if fault.isdigit() else 404, b"Sorry", {"Retry-After": wait or None})
        elif fault in ("redirect", "loop"):
            if fault == "loop":
                self.server.faults[path] = iter(["loop"])
            self.answer(302, headers={"Location": f"/moved{path}"})
        elif fault == "html":
            self.answer(200, b"<!DOCTYPE html>\n<html>Please sign in</html>\n", {"Content-Type": "text/html"})
        elif fault == "cut":
            self.answer(200, body[: len(body) // 2], {"Content-Length": len(body)})
        elif fault in ("no-length", "cut-no-length"):
            self.answer(
                200, body if fault == "no-length" else body[: len(body) // 2], {"Content-Length": None}
            )
        elif fault == "chunked":
            chunks = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
            self.answer(200, chunks, {"Content-Length": None, "Transfer-Encoding": "chunked"})
        elif fault == "gzip-label":
            self.answer(200, body, {"Content-Encoding": "gzip"})
        elif fault == "hang":
            self.answer(200, body[:10], {"Content-Length": len(body)})
            self.server.closing.wait()
        else:
            assert not fault, f"unknown fault {fault}: choose from {FAULTS}"
            self.answer(200, body)

    def answer(self, status, body=b"", headers=None):
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in {
                "Content-Length": len(body),
                "Connection": "close",
                **(headers or {}),
            }.items():
                if value is not None:
                    self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)
