"""Install the workflow's packages, MPI and PETSc."""

import argparse

import pbicgsafe
from pbicgsafe_bench.stack.install import install


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--force", action="store_true", help="install even if petsc4py and mpi4py load already"
    )
    parser.epilog = (
        "It uses the PETSc in PETSC_DIR and the MPI of MPICC, or of an mpicc on PATH, if there are such. "
        "Otherwise it takes the MPICH wheel and builds PETSc, once per user. MPICC=wheel insists on the wheel."
    )


def run(options: argparse.Namespace) -> int:
    install(options.force)
    print("Compiling the solvers' kernels, unless they are in the cache ...", flush=True)
    pbicgsafe.compile_kernels()
    return 0
