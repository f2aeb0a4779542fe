"""Building PETSc and petsc4py into wheels that work in any virtual environment of this user.

Everything happens in the cache, with the cache's own tools, so no path of a checkout gets into a
wheel. A finished step leaves its file by an atomic rename, and an interrupted build goes on from there.
"""

import os
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path

from pbicgsafe_bench.stack.plan import BUILD_TOOLS, MPI4PY, MPICH, PETSC_VERSION, Plan
from pbicgsafe_bench.stack.workshop import Workshop

# From site-packages/<package>/lib to the environment's lib, where the MPICH wheel keeps libmpi.
ENVIRONMENT_LIB = "$ORIGIN/../../../.."


class Builder(Workshop):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.cache, os.environ)
        self.plan = plan
        self.work = self.cache / "work"
        self.tools = self.work / "tools"
        self.python = str(self.tools / "bin/python")
        self.environment |= {
            "PATH": f"{self.tools / 'bin'}{os.pathsep}{os.environ.get('PATH', '')}",
            # Without an MPI compiler PETSc quietly builds for one process.
            "MPICC": plan.mpicc or str(self.tools / "bin/mpicc"),
            "PETSC_CONFIGURE_OPTIONS": plan.configure_options,
            # PETSc's own limit on the load would leave a core idle whenever anything else runs.
            "MAKEFLAGS": f"MAKE_LOAD={2 * (os.cpu_count() or 1) + 4}",
        }
        if not plan.petsc_dir:
            self.environment.pop("PETSC_ARCH", None)

    def wheels(self) -> list[Path]:
        """The plan's wheels, built now if they are not in the cache."""
        steps = {"petsc": self._build_petsc, "petsc4py": self._build_petsc4py, "mpi4py": self._build_mpi4py}
        if self.plan.petsc_dir:
            del steps["petsc"]
        if not self.plan.mpicc:
            del steps["mpi4py"]
        with self._locked():
            for name, build in steps.items():
                if self._cached(name):
                    print(f"Found {name} in {self.cache}", flush=True)
                    continue
                self._install_tools()
                build()
            shutil.rmtree(self.work, ignore_errors=True)
        return [wheel for name in steps for wheel in self._cached(name)]

    def _cached(self, name: str) -> list[Path]:
        return sorted(self.cache.glob(f"{name}-*.whl"))

    def _give_up(self) -> str:
        shutil.rmtree(self.work, ignore_errors=True)
        return "The build failed."

    def _install_tools(self) -> None:
        ready = self.tools / "ready"
        if ready.exists():
            return
        print(f"This is done once for all your clones, and can be interrupted. Log: {self.log}", flush=True)
        self._run(sys.executable, "-m", "venv", "--clear", self.tools, doing="Installing the build tools")
        self._run(self.python, "-m", "pip", "install", *BUILD_TOOLS, *([] if self.plan.mpicc else [MPICH]))
        ready.touch()

    def _petsc_source(self) -> Path:
        source = self.work / f"petsc-{PETSC_VERSION}"
        if source.exists():
            # PETSc's setup.py rewrites petscconf.h unchanged, which would make every object file stale.
            later = time.time() + 3600
            objects = list(source.glob("arch-python/obj/**/*.o"))
            for path in objects:
                if path.stat().st_size:
                    os.utime(path, (later, later))
            print(f"Resuming, with {len(objects)} files already compiled", flush=True)
            shutil.rmtree(source / "build", ignore_errors=True)
            return source
        staging = self._fresh("download")
        self._run(
            *(self.python, "-m", "pip", "download", "--no-deps", "--no-build-isolation"),
            *("--no-binary", "petsc", "--dest", staging, f"petsc=={PETSC_VERSION}"),
            doing="Downloading PETSc",
        )
        with tarfile.open(next(staging.glob("*.tar.gz"))) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # absent before Python 3.11.4
            archive.extractall(staging)
        return (staging / source.name).rename(source)

    def _build_petsc(self) -> None:
        self._build("petsc", self._petsc_source(), "Building PETSc (about 8 minutes on 2 cores)")

    def _build_petsc4py(self) -> None:
        for wheel in self._cached("petsc"):
            self._run(self.python, "-m", "pip", "install", "--no-deps", "--force-reinstall", wheel)
        # It is one large C file that only passes calls on. -O2 and debug information would each double its time.
        flags = ["-O1", "-g0", "-fwrapv", "-DNDEBUG", *self._on_every_core(), os.environ.get("CFLAGS", "")]
        self.environment["CFLAGS"] = " ".join(flags)
        self._build("petsc4py", self.plan.petsc4py, "Building petsc4py (about 2 minutes)")

    def _on_every_core(self) -> list[str]:
        """The flag with which GCC shares one file's work among the cores, if this compiler takes it."""
        (source := self._fresh("trial") / "trial.c").write_text("int main(void) { return 0; }\n")
        command = [self.environment["MPICC"], "-flto=auto", str(source), "-o", str(source.with_suffix(""))]
        trial = subprocess.run(command, capture_output=True, env=self.environment)
        return [] if trial.returncode or trial.stderr else ["-flto=auto"]

    def _build_mpi4py(self) -> None:
        self._build("mpi4py", MPI4PY, "Building mpi4py for your MPI (about 2 minutes)")

    def _fresh(self, name: str) -> Path:
        folder = self.work / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        return folder

    def _build(self, name: str, source: str | Path, doing: str) -> None:
        built = self._fresh("built")
        self._run(
            *(self.python, "-m", "pip", "wheel", "--verbose", "--no-deps", "--no-build-isolation"),
            *("--no-cache-dir", "--no-binary", name, "--wheel-dir", built, source),
            doing=doing,
        )
        wheel = next(built.glob("*.whl"))
        if sys.platform == "linux":
            wheel = self._relocate(wheel)
        wheel.rename(self.cache / wheel.name)

    def _relocate(self, wheel: Path) -> Path:
        """Point the libraries at the libmpi of whichever environment they are installed in."""
        unpacked, packed = self._fresh("unpacked"), self._fresh("packed")
        self._run(self.python, "-m", "wheel", "unpack", "--dest", unpacked, wheel)
        patchelf = self.tools / "bin/patchelf"
        for library in unpacked.rglob("*.so*"):
            old = subprocess.run([patchelf, "--print-rpath", library], capture_output=True, text=True)
            if old.returncode == 0:
                kept = [path for path in old.stdout.strip().split(":") if path and str(self.work) not in path]
                ours = [] if self.plan.mpicc else [ENVIRONMENT_LIB]
                self._run(patchelf, "--set-rpath", ":".join(ours + kept), library)
        self._run(self.python, "-m", "wheel", "pack", "--dest-dir", packed, next(unpacked.iterdir()))
        return next(packed.iterdir())
