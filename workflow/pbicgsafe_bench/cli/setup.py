"""Install the workflow's packages, MPI and PETSc."""

import argparse

from pbicgsafe_bench.stack.install import install


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--force", action="store_true", help="install even if petsc4py and mpi4py load already"
    )
    route = parser.add_mutually_exclusive_group()
    route.add_argument("--build", action="store_true", help="compile PETSc for this processor, and use that")
    route.add_argument(
        "--conda-forge",
        nargs="*",
        metavar="PACKAGE",
        help="use conda-forge's PETSc: the real one with MPICH, or such as 'petsc=*=complex*' openmpi",
    )
    parser.epilog = (
        "It uses the PETSc in PETSC_DIR and the MPI of MPICC, or of an mpicc on PATH, if there are such. "
        "Otherwise it takes both from conda-forge, if micromamba, mamba or conda is on PATH. Failing that, or with "
        "MPICC=wheel or PETSC_CONFIGURE_OPTIONS, it takes the MPICH wheel and builds PETSc, once per user."
    )


def run(options: argparse.Namespace) -> int:
    install(options.force, options.build, options.conda_forge)
    return 0
