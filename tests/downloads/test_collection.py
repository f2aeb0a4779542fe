import os
import re
import subprocess
import sys

import pytest
import yaml

from mirror import index, refusing, serve
from pbicgsafe.errors import UserError
from pbicgsafe_bench.matrices import collection
from pbicgsafe_bench.matrices.collection import Entry, resolve
from pbicgsafe_bench.matrices.mirror import Unavailable
from pbicgsafe_bench.plan.survey import QUERY
from pbicgsafe_bench.project import ROOT

INDEX = index(
    *(("HB", f"pores_1{i}", 7, 7, 9) for i in range(12)),
    ("HB", "pores_1", 30, 30, 180),
    ("HB", "wide", 3, 5, 9),
    ("Boeing", "twin", 4, 4, 8),
    ("Nasa", "twin", 5, 5, 9),
)
PORES = Entry("HB", "pores_1", 30, 180, "test problem")


@pytest.fixture
def no_mirror():
    with refusing() as url:
        yield url


@pytest.fixture
def look_up(tmp_path, no_mirror):
    (tmp_path / "ssstats.csv").write_bytes(INDEX)
    return lambda name: resolve(name, [tmp_path / "missing", tmp_path], no_mirror)


@pytest.fixture(autouse=True)
def forget_fetched_indexes():
    collection._fetch_index.cache_clear()


def test_exact_names(look_up):
    assert look_up("pores_1") == look_up("HB/pores_1") == PORES
    assert look_up("Nasa/twin").n == 5


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pores", "not in the SuiteSparse collection.*did you mean HB/pores_1 "),
        ("PORES_1", r"did you mean HB/pores_1\?"),
        ("Nasa/pores_1", r"did you mean HB/pores_1\?"),
        ("x' OR '%'='%", "not in the SuiteSparse collection"),
        ("twin", "Boeing/twin or Nasa/twin"),
        ("wide", "3 x 5, not square"),
    ],
)
def test_other_names_are_the_users_to_mend(look_up, name, message):
    with pytest.raises(UserError, match=message) as error:
        look_up(name)
    assert not isinstance(error.value, Unavailable)


def test_the_real_index(real_matrix, no_mirror):
    folders = [real_matrix("ssstats.csv").parent]
    assert resolve("epb3", folders, no_mirror) == Entry("Averous", "epb3", 84617, 463625, "thermal problem")
    with pytest.raises(UserError, match="Boeing/nasa1824 or Nasa/nasa1824"):
        resolve("nasa1824", folders, no_mirror)


def test_the_manual_gives_the_surveys_query_and_its_count(real_matrix, no_mirror, tmp_path):
    page = (ROOT / "docs/survey.md").read_text()
    count, query = re.search(r"which is (\d+) matrices.*\s+```yaml\n(.*)", page).groups()
    assert yaml.safe_load(query) == QUERY
    assert len(collection.search(QUERY, [real_matrix("ssstats.csv").parent], no_mirror, tmp_path)) == int(
        count
    )


@pytest.mark.parametrize(("size", "taken"), [(2, [0, 1]), (3, [0, 1, 2]), (4, [0, 2]), (10, [0, 4, 8])])
def test_a_query_takes_no_more_of_a_group_than_asked_evenly_spaced(tmp_path, no_mirror, size, taken):
    (tmp_path / "ssstats.csv").write_bytes(index(*(("Lab", f"m{i}", 7, 7, 9) for i in range(size))))
    found = collection.search({"most_per_group": 3}, [tmp_path], no_mirror, tmp_path)
    assert found == [f"Lab/m{i}" for i in taken]


def test_the_index_is_fetched_from_the_mirror_once():
    with serve({"/files/ssstats.csv": INDEX}, {"/files/ssstats.csv": ["500"]}) as mirror:
        assert resolve("pores_1", [], mirror.url) == resolve("HB/pores_1", [], mirror.url) == PORES
    assert mirror.gets == ["/files/ssstats.csv"] * 2


@pytest.mark.parametrize(
    ("fault", "cause"), [("404", "404"), ("html", "not the index"), ("cut-no-length", "truncated")]
)
def test_a_bad_index_is_unavailable(fault, cause):
    served = serve({"/files/ssstats.csv": INDEX}, {"/files/ssstats.csv": [fault]})
    with served as mirror, pytest.raises(Unavailable, match=cause):
        resolve("pores_1", [], mirror.url)


def test_offline_without_an_index(monkeypatch):
    monkeypatch.setenv("PBICGSAFE_OFFLINE", "1")
    with serve({}) as mirror, pytest.raises(Unavailable, match=r"PBICGSAFE_OFFLINE.*ssstats\.csv"):
        resolve("pores_1", [], mirror.url)
    assert not mirror.requests


def test_ssgetpy_neither_connects_nor_writes_to_the_home_folder(tmp_path, no_mirror):
    (tmp_path / "ssstats.csv").write_bytes(INDEX)
    script = f"""
import socket
socket.getaddrinfo = None
from pbicgsafe_bench.matrices.collection import resolve
print(resolve("pores_1", ["."], {no_mirror!r}).nnz)
"""
    environment = os.environ | {"HOME": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment) == b"180\n"
    assert [path.name for path in tmp_path.iterdir()] == ["ssstats.csv"]
