"""What PETSc needs from the operating system: a C compiler, make, BLAS and LAPACK."""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from pbicgsafe.errors import UserError

PACKAGES = {
    "apt-get": {"compiler": ["build-essential"], "BLAS": ["libopenblas-dev"]},
    "dnf": {"compiler": ["gcc", "make"], "BLAS": ["openblas-devel"]},
    "zypper": {"compiler": ["gcc", "make"], "BLAS": ["openblas-devel"]},
}
BLAS_PROBE = "char dgemm_(), dgetrf_(); int main(void) { return dgemm_() + dgetrf_(); }"


def has_compiler() -> bool:
    return bool(shutil.which("cc") and shutil.which("make"))


def has_blas() -> bool:
    """Whether a program that calls BLAS and LAPACK links, or the user has told PETSc where they are."""
    if "blas" in os.environ.get("PETSC_CONFIGURE_OPTIONS", "") or os.environ.get("MKLROOT"):
        return True
    if not has_compiler():
        return False
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text(BLAS_PROBE)
        command = ["cc", str(source), "-o", str(Path(folder, "probe"))]
        return any(
            subprocess.run(command + libraries, capture_output=True).returncode == 0
            for libraries in (["-lopenblas"], ["-llapack", "-lblas"])
        )


def _root_prefix() -> list[str] | None:
    """The words that run a command as root with no prompt, or None if we may not."""
    if os.geteuid() == 0:
        return []
    if shutil.which("sudo") and subprocess.run(["sudo", "-n", "true"], capture_output=True).returncode == 0:
        return ["sudo", "-n"]
    return None


def ensure_build_tools() -> None:
    """Install what is missing when allowed to. Otherwise, raise with the one command that does."""
    missing = [name for name, present in (("compiler", has_compiler), ("BLAS", has_blas)) if not present()]
    if not missing:
        return
    needs = f"PETSc needs {' and '.join(missing)}, which this machine lacks."
    manager = next((name for name in PACKAGES if shutil.which(name)), None)
    if manager is None:
        raise UserError(f"{needs} Install a C compiler, make and OpenBLAS with its headers, then try again.")
    command = [manager, "install", "-y", *(name for need in missing for name in PACKAGES[manager][need])]
    prefix = _root_prefix()
    if prefix is not None:
        print(f"Installing {' and '.join(missing)}: {shlex.join(command)}", flush=True)
        if manager == "apt-get":
            subprocess.run([*prefix, manager, "update", "-qq"])
        if subprocess.run(prefix + command, stdout=subprocess.DEVNULL).returncode == 0:
            return
    raise UserError(f"{needs} Run this, then try again:\n    sudo {shlex.join(command)}")
