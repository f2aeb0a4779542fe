"""A site on HTTPS that redirects its files to plain HTTP on another host, as the collection's does."""

import shutil
import ssl
import subprocess
from itertools import repeat

import pytest
import scipy.sparse

from mirror import archive, index, refusing, serve, silent
from pbicgsafe_bench.matrices import mirror as module
from pbicgsafe_bench.matrices.collection import Entry, resolve
from pbicgsafe_bench.matrices.download import download
from pbicgsafe_bench.matrices.mirror import Unavailable, unreachable
from pbicgsafe_bench.project import ROOT

ENTRY = Entry("Test", "small", 30, 90, "test problem")
PATH = "/MM/Test/small.tar.gz"
FILES = {
    PATH: archive("small", scipy.sparse.random_array((30, 30), density=0.1, rng=0)),
    "/files/ssstats.csv": index(("Test", "small", 30, 30, 90)),
}
BOTH = "set both https_proxy and http_proxy"


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("tls")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=site "
        "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out site.pem"
    )
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder / "site.pem"


@pytest.fixture
def site(certificate, monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, certificate.with_name("key.pem"))
    return lambda files_at: serve({}, files_at=files_at, tls=tls)


def failure(call, *arguments):
    with pytest.raises(Unavailable) as error:
        call(*arguments)
    return str(error.value)


def test_behind_a_proxy_both_variables_are_needed_and_the_message_says_so(tmp_path, monkeypatch, site):
    with serve(FILES) as proxy, refusing() as second, site(second) as first:
        monkeypatch.setenv("https_proxy", proxy.url)
        for message in (
            unreachable(first.url),
            failure(download, ENTRY, tmp_path, first.url),
            failure(resolve, "small", [], first.url),
        ):
            assert f"cannot reach {second}, to which {first.url} redirects: Connection refused" in message
            assert BOTH in message and "through the proxy" not in message
        assert {method for method, *_ in proxy.requests} == {"CONNECT"}
        monkeypatch.setenv("http_proxy", proxy.url)
        assert unreachable(first.url) is None
        assert download(resolve("small", [], first.url), tmp_path, first.url).read_bytes() == FILES[PATH]
        assert proxy.gets == [f"{second}/files/ssstats.csv", second + PATH]


def test_a_failure_of_the_first_host_or_of_a_proxy_is_not_laid_at_the_second(monkeypatch, site):
    with refusing() as dead, serve(FILES) as second, site(second.url) as first:
        assert unreachable(dead) == f"cannot reach {dead}: Connection refused"
        monkeypatch.setenv("http_proxy", dead.replace("//", "//me:secret@"))
        assert f"Connection refused (through the proxy {dead})" in unreachable(first.url)


def test_a_silent_second_host_is_named(monkeypatch):
    monkeypatch.setattr(module, "PROBE_SECONDS", 0.5)
    with silent() as second, serve({}, files_at=second) as first:
        assert f"cannot reach {second}, to which {first.url} redirects: no answer" in unreachable(first.url)


@pytest.mark.parametrize(
    ("fault", "cause", "may_be_a_firewall"),
    [("403", "HTTP 403", True), ("404", "HTTP 404", False), ("cut", "cut", True), ("html", "HTML", False)],
)
def test_a_fault_of_the_second_host_names_it(tmp_path, site, fault, cause, may_be_a_firewall):
    with serve(FILES, {PATH: repeat(fault)}) as second, site(second.url) as first:
        message = failure(download, ENTRY, tmp_path, first.url)
    assert f"{first.url}{PATH} (redirected to {second.url})" in message
    assert cause in message and (BOTH in message) == may_be_a_firewall


def test_the_second_host_obeys_no_proxy_and_gets_no_password(tmp_path, monkeypatch, site):
    with (
        serve({}) as proxy,
        serve(FILES) as second,
        site(second.url.replace("127.0.0.1", "localhost")) as first,
    ):
        for name in ("https_proxy", "http_proxy"):
            monkeypatch.setenv(name, proxy.url.replace("//", "//me:secret@"))
        monkeypatch.setenv("no_proxy", "localhost")
        download(ENTRY, tmp_path, first.url.replace("//", "//me:secret@"))
    assert second.gets == [PATH] and "Authorization" in first.requests[-1][2]
    assert not [name for *_, headers in second.requests for name in headers if "Authorization" in name]


def test_the_manual_names_both_hosts_and_both_variables():
    page = (ROOT / "docs/matrix-files.md").read_text()
    for words in (module.DEFAULT_MIRROR, "http://sparse-files.engr.tamu.edu", "https_proxy=", "http_proxy="):
        assert words in page
