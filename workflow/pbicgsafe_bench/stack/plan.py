"""Which MPI and which PETSc to use, and where their builds are cached."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from pbicgsafe.errors import UserError

PETSC_VERSION = "3.26.1"
MPICH = "mpich==5.0.2"
MPI4PY = "mpi4py==4.1.2"
# New releases of setuptools and of Cython have each broken the petsc4py build.
BUILD_TOOLS = ("setuptools==84.2.1", "Cython==3.3.2", "wheel==0.48.0", "numpy>=2.0,<3", "patchelf==0.19.3.0")
BUILD_INSTEAD = "To compile PETSc instead, run `pbicgsafe setup --build`, or `make env SETUP=--build`."


@dataclass(frozen=True)
class Plan:
    """`mpicc` is None for the MPICH wheel, and `petsc_dir` None for a PETSc that we build."""

    mpicc: str | None
    petsc_dir: Path | None
    petsc4py: str
    configure_options: str

    def describe(self) -> str:
        mpi = f"the MPI of {self.mpicc}" if self.mpicc else f"the wheel {MPICH}"
        petsc = f"the PETSc in {self.petsc_dir}" if self.petsc_dir else f"PETSc {PETSC_VERSION} from PyPI"
        return f"Using {mpi} and {petsc}."

    @property
    def cache(self) -> Path:
        """A folder for this exact build. It holds nothing of the checkout, so every clone shares it."""
        identity = [
            sys.implementation.cache_tag,
            platform.machine(),
            platform.libc_ver(),
            _cpu_features() if "native" in self.configure_options else "",
            self.petsc4py,
            self.configure_options,
            BUILD_TOOLS,
            _stamp(Path(self.mpicc)) if self.mpicc else MPICH,
            _stamp(petsc_variables(self.petsc_dir)) if self.petsc_dir else "",
        ]
        return cache_root() / f"petsc-{hashlib.sha256(repr(identity).encode()).hexdigest()[:12]}"


def cache_root() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "pbicgsafe"


def own_folder(kind: str) -> Path:
    """Where pip puts this Python's "purelib", "platlib" or "scripts": in the user's folder, if it has to."""
    writable = os.access(sysconfig.get_path("purelib"), os.W_OK)
    return Path(sysconfig.get_path(kind, sysconfig.get_preferred_scheme("prefix" if writable else "user")))


def _stamp(path: Path) -> str:
    return f"{path} {path.resolve()} {path.stat().st_mtime_ns}"


def _cpu_features() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"^(flags|Features).*", cpuinfo.read_text(), re.M) if cpuinfo.exists() else None
    return found[0] if found else platform.processor()


def petsc_variables(petsc_dir: Path) -> Path:
    path = petsc_dir / os.environ.get("PETSC_ARCH", "") / "lib/petsc/conf/petscvariables"
    if not path.is_file():
        raise UserError(f"PETSC_DIR and PETSC_ARCH do not point to a built PETSc: there is no {path}")
    return path


def _users_mpicc(petsc_dir: Path | None) -> str | None:
    """MPICC, else the compiler of the user's PETSc, else an mpicc on PATH."""
    named = os.environ.get("MPICC")
    if not named and petsc_dir:
        compiler = re.search(r"^PCC\s*=\s*(\S+)", petsc_variables(petsc_dir).read_text(), re.M)
        named = compiler[1] if compiler else "mpicc"
    if named == "wheel" and not petsc_dir:
        return None
    if named:
        found = shutil.which(named)
        if not found:
            raise UserError(f"The MPI compiler {named!r} is not to be found. Load its module, or set MPICC.")
        return str(Path(found).absolute())
    return _mpicc_on_path()


def _mpicc_on_path() -> str | None:
    """The first that no setup put there, in this environment or in another."""
    folders = [folder for folder in os.get_exec_path() if not Path(folder, "..", "pyvenv.cfg").exists()]
    found = filter(None, (shutil.which("mpicc", path=folder) for folder in folders))
    return next(
        (path for path in found if not Path(path).resolve().is_relative_to(cache_root().resolve())), None
    )


def asks_for_a_build() -> bool:
    return bool(os.environ.get("MPICC") or os.environ.get("PETSC_CONFIGURE_OPTIONS"))


def has_own_stack() -> bool:
    return bool(os.environ.get("PETSC_DIR") or _mpicc_on_path())


def _native_flag() -> str:
    return "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"


def make_plan() -> Plan:
    """Read MPICC, PETSC_DIR, PETSC_ARCH and PETSC_CONFIGURE_OPTIONS."""
    if os.environ.get("PETSC_DIR"):
        petsc_dir = Path(os.environ["PETSC_DIR"]).absolute()
        mpicc = _users_mpicc(petsc_dir)
        header = petsc_dir / "include/petscversion.h"
        numbers = re.findall(r"define PETSC_VERSION_M(?:AJ|IN)OR\s+(\d+)", header.read_text())
        return Plan(mpicc, petsc_dir, f"petsc4py=={'.'.join(numbers)}.*", "")
    # The peers in the benchmark deserve their best build. With native code PETSc would use its AVX-512
    # product, which takes up to twice as long on short rows. The user's options come last, so they win.
    options = "--with-fc=0 --with-cxx=0 --with-x=0 --with-avx512-kernels=0"
    options += f" \"COPTFLAGS='-O3 {_native_flag()}'\""  # quoted twice, as PETSc passes it through a shell
    options = f"{options} {os.environ.get('PETSC_CONFIGURE_OPTIONS', '')}".strip()
    return Plan(_users_mpicc(None), None, f"petsc4py=={PETSC_VERSION}", options)


def importable(*modules: str) -> bool:
    """Whether a new process of this Python can import the modules."""
    command = [sys.executable, "-c", f"import {', '.join(modules)}"]
    return subprocess.run(command, capture_output=True).returncode == 0
