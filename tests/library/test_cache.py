"""The cache of compiled kernels, and the switch that has them check their indices."""

import contextlib
import fcntl
import os
import shutil
import sys
from pathlib import Path

import pytest

import pbicgsafe
from mpi_support import run, run_python
from pbicgsafe.engine import cache

NORM = """
import numpy as np
from pbicgsafe.engine.norms import squares
from pbicgsafe.engine.vectors import Vectors
vectors = Vectors(1, 3, np.dtype(float))
vectors[0][:] = 2
vectors.slot(vectors.bind(squares, None, (3,)))(0, 0)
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
    finished = run_python(None, "-c", program, env=env, cwd=package.parent)
    assert (finished.returncode, finished.stderr) == (0, "")
    return finished.stdout


def double(package):
    """A constant that is compiled in, and is no part of the kernel's bytecode."""
    source = package / "engine/norms.py"
    source.write_text(source.read_text().replace("_SCALES = 1.0,", "_SCALES = 2.0,"))


def entries(package):
    return sorted(package.parent.glob("cache/*/*.kernel"))


def test_a_miss_locks_a_file_that_nfs_would_lock_and_a_hit_locks_none(package):
    assert output(package, WATCHING + NORM) == 2 * "locked True\n" + COMPILED
    with contextlib.ExitStack() as held:
        for entry in entries(package):
            fcntl.flock(held.enter_context(entry.with_suffix(".kernel.lock").open("ab")), fcntl.LOCK_EX)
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
    double(package)
    assert output(package, fatal + quota + NORM) == output(package, full + NORM) == "48.0 1\n"
    assert [path.name for path in package.parent.glob("cache/*/*")] == ["origin"]
    assert output(package, full + WATCHING + NORM).count("locked") == 1  # so that ranks compile side by side
    assert output(package, NORM) == "48.0 1\n"
    (entry,) = (path for path in entries(package) if "squares" in path.name)
    entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    assert [output(package, NORM) for _ in range(2)] == ["48.0 1\n", "48.0 0\n"]


def test_a_copy_at_another_path_with_other_times_shares_the_cache_until_it_is_edited(package, tmp_path):
    shared = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    other = shutil.copytree(package, tmp_path / "other" / "pbicgsafe")
    for path in other.rglob("*.py"):
        os.utime(path, (1, 1))
    assert [output(each, NORM, **shared) for each in (package, other)] == [COMPILED, LOADED]
    double(other)
    assert [output(each, NORM, **shared) for each in (other, package)] == ["48.0 1\n", LOADED]


def test_the_entries_of_a_package_that_is_gone_are_deleted(tmp_path):
    for number, origin in enumerate((tmp_path / "gone", tmp_path)):
        (folder := tmp_path / "cache" / f"pbicgsafe-{number:016}").mkdir(parents=True)
        (folder / "origin").write_text(str(origin))
    cache._begin(folder.with_name(f"pbicgsafe-{'f' * 16}"))
    assert list(tmp_path.glob("cache/pbicgsafe-00000000*")) == [folder]


def test_what_is_edited_while_a_process_runs_is_not_saved_as_the_old_code(package):
    editing = """
import pathlib, pbicgsafe.engine.cache
source = pathlib.Path("pbicgsafe/engine/norms.py")
text = source.read_text()
source.write_text(text.replace("_SCALES = 1.0,", "_SCALES = 2.0,"))
import pbicgsafe.engine.norms
source.write_text(text)
"""
    assert [output(package, program) for program in (editing + NORM, NORM)] == ["48.0 1\n", COMPILED]


def test_a_cache_that_is_read_only_is_loaded(package, tmp_path):
    as_a_user = (
        [] if os.geteuid() else ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    )
    if as_a_user and not (shutil.which("setpriv") and run(None, *as_a_user, "true").returncode == 0):
        pytest.skip("root may write anywhere, and cannot give that up here")
    env = {"NUMBA_CACHE_DIR": "", "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "own")}
    assert output(package, NORM, **env) == COMPILED
    (folder,) = package.glob("__pycache__/pbicgsafe-*")
    folder.chmod(0o555)
    program = NORM + "print(squares.cache.cache_path)"
    finished = run(None, *as_a_user, sys.executable, "-B", "-c", program, env=env, cwd=tmp_path)
    folder.chmod(0o755)
    (own,) = set(tmp_path.rglob(folder.name)) - {folder}  # where new entries would go
    assert finished.stdout == f"{LOADED}{own}\n", finished.stderr


def test_a_zip_file_that_is_replaced_runs_the_new_kernels(package, tmp_path):
    def zipped():
        archive = shutil.make_archive(tmp_path / "zipped" / "library", "zip", tmp_path, package.name)
        return output(Path(archive), NORM, PYTHONPATH=archive)

    assert [zipped(), zipped()] == [COMPILED, LOADED]
    double(package)
    assert zipped() == "48.0 1\n"


def test_loading_a_kernel_does_not_import_the_compilers_libraries():
    program = NORM + "import sys; print('numba.np.linalg' in sys.modules)"
    assert [run_python(None, "-c", program).stdout for _ in range(2)][1] == LOADED + "False\n"


def test_any_file_of_the_package_changes_the_stamp(package):
    stamps = {cache._stamp(cache._sources(package))}
    for path in (sources := list(package.rglob("*.py"))):
        before = path.stat()
        path.write_bytes(path.read_bytes()[:-1] + b" ")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # nor has its size changed
        stamps.add(cache._stamp(cache._sources(package)))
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
