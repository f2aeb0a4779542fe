import hashlib
import json
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace
from email.utils import formatdate
from itertools import repeat

import pytest
import scipy.sparse

from mirror import archive, refusing, serve, silent
from pbicgsafe_bench.matrices import mirror as module
from pbicgsafe_bench.matrices.collection import Entry
from pbicgsafe_bench.matrices.download import download, downloaded
from pbicgsafe_bench.matrices.mirror import Unavailable, offline, unreachable

MATRIX = scipy.sparse.random_array((30, 30), density=0.1, rng=0)
ENTRY = Entry("Test", "small", 30, 90, "test problem")
PATH = "/MM/Test/small.tar.gz"
FILES = {PATH: archive("small", MATRIX)}


@pytest.fixture(params=[ENTRY, Entry("Averous", "epb0", 1794, 7764, "")], ids=lambda entry: entry.name)
def served(request, real_matrix):
    entry = request.param
    content = FILES[PATH] if entry is ENTRY else real_matrix(f"{entry.name}.tar.gz").read_bytes()
    return entry, f"/MM/{entry.group}/{entry.name}.tar.gz", content


@pytest.mark.parametrize(
    "faults", ["", "redirect", "500", "403 403", "429 cut", "no-length", "chunked", "gzip-label"]
)
def test_a_download_outlives_passing_faults(tmp_path, served, faults):
    entry, path, content = served
    with serve({path: content}, {path: faults.split()}) as mirror:
        result = download(entry, tmp_path, mirror.url + "/")
    assert (
        result
        == tmp_path / entry.group / f"{entry.name}.tar.gz"
        == downloaded(entry.group, entry.name, tmp_path)
    )
    assert result.read_bytes() == content
    record = json.loads(result.with_suffix(".gz.json").read_text())
    assert (record["version"], record["url"]) == (1, mirror.url + path)
    assert record["sha256"] == hashlib.sha256(content).hexdigest()
    assert len(list(tmp_path.rglob("*"))) == 3


@pytest.mark.parametrize(
    ("fault", "cause", "gets"),
    [
        ("404", "HTTP 404", 1),
        ("500", "HTTP 500", 3),
        ("403", "HTTP 403", 3),
        ("429:3600", "HTTP 429.* a wait of 60 min", 1),
        ("cut", "connection was cut", 3),
        ("cut-no-length", "truncated", 3),
        ("html", "HTML", 1),
        ("loop", "too many redirects", 31),
    ],
)
def test_a_lasting_fault_leaves_no_file(tmp_path, served, fault, cause, gets):
    entry, path, content = served
    with (
        serve({path: content}, {path: repeat(fault)}) as mirror,
        pytest.raises(Unavailable, match=cause) as error,
    ):
        download(entry, tmp_path, mirror.url)
    assert mirror.url + path in str(error.value)
    assert len(mirror.gets) == gets
    assert not list(tmp_path.iterdir())


def test_a_pause_is_as_long_as_the_server_asks(tmp_path, monkeypatch):
    pauses, faults = [], ["403:7", f"503:{formatdate(time.time() + 60, usegmt=True)}", "429:soon", "403"]
    monkeypatch.setattr(module, "RETRY_PAUSES", (1, 2, 3, 4))
    monkeypatch.setattr(module.time, "sleep", pauses.append)
    with serve(FILES, {PATH: faults}) as mirror:
        download(ENTRY, tmp_path, mirror.url)
    assert pauses == [7, pytest.approx(55, abs=5), 3, 4]


def test_a_stalled_transfer_times_out(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "READ_SECONDS", 0.05)
    with (
        serve(FILES, {PATH: repeat("hang")}) as mirror,
        pytest.raises(Unavailable, match="no answer in time"),
    ):
        download(ENTRY, tmp_path, mirror.url)
    assert not list(tmp_path.iterdir())


def test_stored_zeros_do_not_count(tmp_path, real_matrix):
    with serve({"/MM/DRIVCAV/cavity14.tar.gz": real_matrix("cavity14.tar.gz").read_bytes()}) as mirror:
        assert download(Entry("DRIVCAV", "cavity14", 2597, 76258, ""), tmp_path, mirror.url).is_file()


@pytest.mark.parametrize(
    ("entry", "content", "cause"),
    [
        (replace(ENTRY, n=31), FILES[PATH], "has N = 30 .* has N = 31"),
        (replace(ENTRY, nnz=91), FILES[PATH], "nnz = 90, .* nnz = 91"),
        (ENTRY, archive("twin", MATRIX), "no member small/small.mtx"),
        (ENTRY, b"%%MatrixMarket matrix array real general\n1 1\n1\n", "not a .tar.gz"),
        (replace(ENTRY, group=".."), b"", "not a name of the collection"),
    ],
    ids=["N", "nnz", "member", "no archive", "name"],
)
def test_another_matrix_is_refused(tmp_path, entry, content, cause):
    with serve({PATH: content}) as mirror, pytest.raises(Unavailable, match=cause):
        download(entry, tmp_path, mirror.url)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage",
    [
        lambda archive, record: archive.write_bytes(archive.read_bytes()[:-1]),
        lambda archive, record: archive.unlink(),
        lambda archive, record: record.unlink(),
        lambda archive, record: record.write_text("[]"),
        lambda archive, record: record.write_text(record.read_text().replace('"version": 1', '"version": 2')),
    ],
)
def test_an_earlier_download_is_used_until_it_is_damaged(tmp_path, damage):
    with serve(FILES) as mirror:
        result = download(ENTRY, tmp_path, mirror.url)
        assert download(ENTRY, tmp_path, mirror.url) == result and len(mirror.gets) == 1
        damage(result, result.with_suffix(".gz.json"))
        assert downloaded("Test", "small", tmp_path) is None
        assert download(ENTRY, tmp_path, mirror.url).read_bytes() == FILES[PATH]


def test_a_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with serve(FILES) as mirror, pytest.raises(Unavailable, match="cannot write"):
        download(ENTRY, tmp_path / "file", mirror.url)


def test_credentials_are_sent_but_never_shown(tmp_path):
    with serve(FILES, {PATH: ["401"]}) as mirror:
        url = mirror.url.replace("//", "//me:secret@") + "?token=secret"
        with pytest.raises(Unavailable, match="401") as error:
            download(ENTRY, tmp_path, url)
        record = download(ENTRY, tmp_path, url).with_suffix(".gz.json").read_text()
    assert mirror.requests[-1][2]["Authorization"].startswith("Basic ")
    assert "secret" not in str(error.value) + record + unreachable(url)


def test_a_proxy_carries_the_probe_and_the_download(tmp_path, monkeypatch):
    with serve(FILES) as proxy, refusing() as url:
        monkeypatch.setenv("http_proxy", proxy.url)
        assert unreachable(url) is None
        download(ENTRY, tmp_path, url)
        assert proxy.gets == [url + PATH]
        monkeypatch.setenv("http_proxy", url)
        assert f"through the proxy {url}" in unreachable(proxy.url)


def test_offline_touches_no_network(tmp_path, monkeypatch):
    monkeypatch.setenv("PBICGSAFE_OFFLINE", "0")
    assert not offline()
    monkeypatch.setenv("PBICGSAFE_OFFLINE", "1")
    with serve(FILES) as mirror, pytest.raises(Unavailable, match="PBICGSAFE_OFFLINE"):
        download(ENTRY, tmp_path, mirror.url)
    assert not mirror.requests


def test_the_probe_names_the_cause():
    with serve({}) as mirror:
        assert unreachable(mirror.url) is None
    with refusing() as url:
        assert "refused" in unreachable(url)
        assert "not a valid" in unreachable(url.removeprefix("http://"))


def test_the_probe_gives_up_on_a_silent_server_and_a_hanging_name_lookup(monkeypatch):
    monkeypatch.setattr(module, "PROBE_SECONDS", 0.1)
    released = threading.Event()
    with silent() as url:
        assert "no answer in time" in unreachable(url)
        monkeypatch.setattr(socket, "getaddrinfo", lambda *args: released.wait() and [])
        assert "no answer in time" in unreachable(url)
        released.set()


def test_the_import_is_light():
    script = "import sys, pbicgsafe_bench.matrices.mirror; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "pbicgsafe_bench.matrices.mirror" in modules
    assert not modules & {"numpy", "requests", "tqdm", "ssgetpy"}
