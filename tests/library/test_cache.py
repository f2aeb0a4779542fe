"""The cache of compiled kernels, and the switch that has them check their indices."""

import fcntl
import os
import shutil
from pathlib import Path

import pytest

import pbicgsafe
from mpi_support import run_python
from pbicgsafe.engine.cache import LOCK

NORM = """
import numpy as np
from pbicgsafe.engine.norms import squares
from pbicgsafe.engine.vectors import Vectors
vectors = Vectors(1, 3, np.dtype(float))
vectors[0][:] = 2
vectors.bind(squares, None, (0, 0, 3))()
print(vectors.sums[0], 1 - squares.compiled[0].cache_hits)
"""
WATCHING = """
import fcntl, os, stat
def flock(file, operation, real=fcntl.flock):
    if operation == fcntl.LOCK_EX:
        writable = fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
        print("locked", writable and stat.S_ISREG(os.fstat(file.fileno()).st_mode))
    real(file, operation)
fcntl.flock = flock
"""
COMPILED, LOADED = "12.0 1\n", "12.0 0\n"


@pytest.fixture
def package(tmp_path):
    copied = tmp_path / "pbicgsafe"
    return shutil.copytree(
        Path(pbicgsafe.__file__).parent, copied, ignore=shutil.ignore_patterns("__pycache__")
    )


def output(package, program, **env):
    env = {"NUMBA_CACHE_DIR": str(package.parent / "cache"), "PYTHONDONTWRITEBYTECODE": "1", **env}
    finished = run_python(None, "-c", program, env=env, cwd=package.parent, timeout=60)
    assert (finished.returncode, finished.stderr) == (0, "")
    return finished.stdout


def entries(package):
    return sorted(package.parent.glob("cache/*/*.kernel"))


def test_a_miss_locks_a_file_that_nfs_would_lock_and_a_hit_locks_none(package):
    assert output(package, WATCHING + NORM) == 2 * "locked True\n" + COMPILED
    with entries(package)[0].with_name(LOCK).open("ab") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert output(package, WATCHING + NORM) == LOADED


def test_quotas_damage_and_changes_of_source(package):
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))\n"
    fatal = "import signal; signal.signal(signal.SIGXFSZ, signal.SIG_DFL)\n"  # as in a C program
    full = """
import errno, pathlib
def write_bytes(path, data, real=pathlib.Path.write_bytes):
    real(path, data[:100])
    raise OSError(errno.EDQUOT, "Disk quota exceeded")
pathlib.Path.write_bytes = write_bytes
"""
    assert output(package, NORM) == COMPILED
    source = package / "engine/norms.py"
    source.write_text(source.read_text().replace("_SCALES = 1.0,", "_SCALES = 2.0,"))
    assert output(package, fatal + quota + NORM) == output(package, full + NORM) == "48.0 1\n"
    assert [path.name for path in package.parent.glob("cache/*/*")] == [LOCK]
    assert output(package, full + WATCHING + NORM).count("locked") == 1  # so that ranks compile side by side
    assert output(package, NORM) == "48.0 1\n"
    (entry,) = (path for path in entries(package) if "squares" in path.name)
    entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    assert [output(package, NORM) for _ in range(2)] == ["48.0 1\n", "48.0 0\n"]


def test_any_file_of_the_package_changes_the_stamp(package, monkeypatch):
    from pbicgsafe.engine import cache

    monkeypatch.setattr(
        cache, "__file__", str(package / Path(cache.__file__).relative_to(pbicgsafe.__path__[0]))
    )
    stamps = {cache._stamp()}
    for path in (sources := list(package.rglob("*.py"))):
        before = path.stat()
        path.write_bytes(path.read_bytes()[:-1] + b" ")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # nor has its size changed
        stamps.add(cache._stamp())
    assert len(stamps) == len(sources) + 1


def test_the_debug_switch_catches_packs_out_of_bounds(package):
    program = """
import numpy as np
from pbicgsafe.engine.compiler import Compiled
from pbicgsafe.engine.packs import flat, gather, packed, scatter
from pbicgsafe.engine.vectors import Vectors

@Compiled
def touch(V, other, places, way, row, k):
    v = packed(V)
    if way == 0: v[0, 0] = v[row, k]
    if way == 1: v[row, k] = v[0, 0]
    if way == 2: v[0, 0] = flat(other)[row, k]
    if way == 3: v[0, 0] = gather(v, row, places, k)
    if way == 4: scatter(v, row, places, k, v[0, 0])

def allowed(*arguments):
    places = np.array([[23] * 8, [24] * 8], np.uint16)
    try:
        touch(Vectors(2, 16, np.dtype(float)).array, np.zeros((2, 8)), places, *arguments)
    except IndexError:
        return False
    return True

for way, row, k in (0, 1, -7), (0, 1, 16), (1, 1, 16), (2, 0, 8), (3, 1, 0), (4, 1, 0):
    assert allowed(way, row, k), (way, row, k)
for way, row, k in (0, 1, -8), (0, 0, 17), (0, 2, 0), (0, -1, 0), (1, 1, -1), (1, 0, 17), (2, 0, 9), (2, 0, -1):
    assert not allowed(way, row, k), (way, row, k)
assert not any(allowed(way, 0, j) for way in (3, 4) for j in (1, 2, -1))
"""
    assert output(package, NORM) == COMPILED
    assert output(package, NORM + program, NUMBA_BOUNDSCHECK="1") == COMPILED  # not the unchecked code
