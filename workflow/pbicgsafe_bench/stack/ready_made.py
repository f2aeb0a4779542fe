"""conda-forge's PETSc and MPI, for a Python that need not be conda's.

They go into a conda environment in the cache, which every clone shares. Its folder `for-python` holds links
to petsc4py and mpi4py alone, and a .pth file puts that folder on this Python's path.
"""

import hashlib
import os
import platform
import shlex
import shutil
import sysconfig
from collections.abc import Sequence
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe.files import atomically, write_text
from pbicgsafe_bench.stack.packages import version
from pbicgsafe_bench.stack.plan import BUILD_INSTEAD, cache_root, own_folder
from pbicgsafe_bench.stack.workshop import Workshop

TOOLS = ("micromamba", "mamba", "conda")
USUAL = ("petsc=*=real*", "mpich")
ALWAYS = ("petsc4py>=3.21.3,<3.27", "mpi4py>=4.1", "libblas=*=*openblas", "patchelf")
PROGRAMS = ("mpiexec", "mpirun", "mpicc", "mpicxx", "mpifort")
# conda's wrappers would call conda's compilers, which are not installed.
COMPILERS = {"CC": "cc", "CXX": "c++", "FC": "gfortran"}
OPENSSL = ("libcrypto", "libssl")
LINK = "pbicgsafe-petsc.pth"


def tool() -> str | None:
    return next(filter(None, map(shutil.which, TOOLS)), None)


def is_linked() -> bool:
    return (own_folder("purelib") / LINK).exists()


def _is_ours(program: Path) -> bool:
    return program.is_symlink() and program.readlink().match("conda-*/env/programs/*")


def check_room() -> None:
    """An MPI that conda or the user put beside this Python is not ours to replace."""
    for program in (own_folder("scripts") / name for name in PROGRAMS):
        if program.exists() and not _is_ours(program) and not version("mpich"):
            advice = "Put its folder on PATH to build PETSc for it, or use a new virtual environment."
            raise UserError(f"{program} belongs to an MPI that pbicgsafe did not install. {advice}")


def unlink() -> None:
    (own_folder("purelib") / LINK).unlink(missing_ok=True)
    for program in filter(_is_ours, (own_folder("scripts") / name for name in PROGRAMS)):
        program.unlink()


class ReadyMade(Workshop):
    def __init__(self, packages: Sequence[str] = ()) -> None:
        self.packages = [f"python={sysconfig.get_python_version()}", *ALWAYS, *(packages or USUAL)]
        identity = repr([platform.machine(), platform.libc_ver(), self.packages])
        super().__init__(
            cache_root() / f"conda-{hashlib.sha256(identity.encode()).hexdigest()[:12]}", os.environ
        )
        self.prefix = self.cache / "env"
        self.site = self.prefix / f"lib/python{sysconfig.get_python_version()}/site-packages"
        self.modules, self.programs = self.prefix / "for-python", self.prefix / "programs"

    def _give_up(self) -> str:
        return f"{tool()} could not install PETSc from conda-forge. Run this again to retry. {BUILD_INSTEAD}"

    def fetch(self) -> None:
        """An interrupted environment is made anew, from the packages that the tool has already downloaded."""
        ready = self.prefix / "ready"
        with self._locked():
            if ready.exists():
                print(f"Found conda-forge's PETSc and MPI in {self.cache}", flush=True)
                return
            if not (program := tool()):
                raise UserError(
                    f"conda-forge's PETSc needs micromamba, mamba or conda on PATH. {BUILD_INSTEAD}"
                )
            shutil.rmtree(self.prefix, ignore_errors=True)
            self._run(
                *(program, "create", "--yes", "--quiet", "--prefix", self.prefix),
                *("--override-channels", "--channel", "conda-forge", "--no-pin"),
                *["--no-default-packages"] * (Path(program).name == "conda"),
                *self.packages,
                doing=f"Installing PETSc and MPI from conda-forge with {program} (about a minute)",
            )
            self._fit_libraries()
            self._expose()
            ready.touch()

    def _patch(self, library: Path, *changes: str | Path) -> None:
        """Into a new file, as the old one is a hard link that the user's other conda environments share."""
        with atomically(library) as patched:
            self._run(self.prefix / "bin/patchelf", *changes, "--output", patched, library)

    def _fit_libraries(self) -> None:
        """Let the libraries load into a Python other than conda's.

        petsc4py counts on conda's Python to find them. And a process holds one library of each name: Python has
        loaded the system's OpenSSL, which is too old for the HDF5 that PETSc links, so conda's gets other names.
        """
        lib = self.prefix / "lib"
        for extension in self.site.glob("petsc4py/lib/**/*.so"):
            self._patch(extension, "--force-rpath", "--set-rpath", lib)
        names = {path.name: f"conda-{path.name}" for stem in OPENSSL for path in lib.glob(f"{stem}.so.*")}
        renaming = [word for old, new in names.items() for word in ("--replace-needed", old, new)]
        for old, new in names.items():
            (lib / new).symlink_to(old)
            self._patch(lib / old, "--set-soname", new)
        for library in [path for path in lib.glob("lib*.so*") if not path.is_symlink()]:
            content = library.read_bytes()
            if content.startswith(b"\x7fELF") and any(old.encode() in content for old in names):
                self._patch(library, *renaming)

    def _expose(self) -> None:
        self.modules.mkdir()
        for path in (*self.site.glob("petsc4py*"), *self.site.glob("mpi4py*")):
            (self.modules / path.name).symlink_to(path)
        defaults = "".join(
            f'export {mpi}_{name}="${{{mpi}_{name}:-{compiler}}}"\n'
            for mpi in ("MPICH", "OMPI")
            for name, compiler in COMPILERS.items()
        )
        for name in PROGRAMS:
            start = f'exec {shlex.quote(str(self.prefix / "bin" / name))} "$@"\n'
            write_text(self.programs / name, f"#!/bin/sh\n{defaults}{start}")
            (self.programs / name).chmod(0o755)

    def link(self) -> None:
        """The .pth file comes last, so that nothing can be imported until all is in place."""
        scripts = own_folder("scripts")
        scripts.mkdir(parents=True, exist_ok=True)
        for name in PROGRAMS:
            (scripts / name).unlink(missing_ok=True)
            (scripts / name).symlink_to(self.programs / name)
        # Two C++ libraries cannot share a process, so the newer one, conda's, loads before NumPy takes the system's.
        cxx = ascii(str(self.prefix / "lib/libstdc++.so.6"))
        start = f"import ctypes, os, sys; os.path.exists({cxx}) and ctypes.CDLL({cxx})"
        write_text(own_folder("purelib") / LINK, f"{start}; sys.path.append({str(self.modules)!a})\n")
