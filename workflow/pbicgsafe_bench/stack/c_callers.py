"""What a program in C or Fortran needs, to take the KSP from this Python."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

from pbicgsafe_bench.stack.launching import search_path


def python_library() -> Path | None:
    """The shared library that PETSc loads for `-python`, from the folders where it looks."""
    named, folder = sysconfig.get_config_var("LDLIBRARY") or "", sysconfig.get_config_var("LIBDIR") or ""
    usual = f"libpython{sysconfig.get_python_version()}.so"
    places = (
        Path(folder, named),
        Path(sysconfig.get_path("stdlib")).parent / usual,
        Path(sysconfig.get_config_var("LIBPL") or folder, named),
        Path(folder, usual),
    )
    return next((path for path in places if path.is_file() and path.suffix != ".a"), None)


def commands(petsc_dir: str, petsc_arch: str) -> list[str]:
    """Lines for a shell, which build program.c with petsc4py's own PETSc and run it."""
    built = Path(petsc_dir, petsc_arch)
    variables = {"PETSC_DIR": petsc_dir, "PETSC_ARCH": petsc_arch, "PYTHONPATH": os.environ.get("PYTHONPATH")}
    if (built / "conda-meta").is_dir() and not any(built.glob("bin/*-conda-linux-gnu-cc")):
        variables |= {"MPICH_CC": "cc", "OMPI_CC": "cc"}  # in place of conda's compiler
    mpicc, mpiexec = (shutil.which(name, path=search_path()) or name for name in ("mpicc", "mpiexec"))
    headers = [f"-I{folder / 'include'}" for folder in dict.fromkeys([Path(petsc_dir), built])]
    # Debian names each of its builds, as in libpetsc_real.so.
    library = min((path.stem[3:] for path in built.glob("lib/libpetsc*.so")), key=len, default="petsc")
    linking = [f"-L{built / 'lib'}", f"-Wl,-rpath,{built / 'lib'}", f"-l{library}", "-lm"]
    options = ["-python", sys.executable, "-ksp_type", "python", "-ksp_python_type", "pbicgsafe.KSP"]
    export = shlex.join(["export", *(f"{name}={value}" for name, value in variables.items() if value)])
    return [
        # PETSc 3.25 takes its packages from the environment of the first python3 on PATH, whatever `-python` says.
        f'{export} PATH={shlex.quote(str(Path(sys.executable).parent))}:"$PATH"',
        shlex.join([mpicc, "program.c", "-o", "program", *headers, *linking]),
        shlex.join([mpiexec, "-n", "2", "./program", *options]),
    ]
