"""Making sure that the launcher of this process, mpi4py and PETSc speak of the same ranks."""

import os
import time
from typing import Any, NoReturn

from pbicgsafe.errors import UserError

# What MPICH's, Open MPI's and SLURM's launchers tell each process. They set these whatever MPI it loads.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")


def _first_number(variables: tuple[str, ...], default: int) -> int:
    return next(
        (int(os.environ[name]) for name in variables if os.environ.get(name, "").isdecimal()), default
    )


def launched_ranks() -> int:
    """How many processes the launcher says that it started. This loads no MPI."""
    return _first_number(
        (*_SIZE_VARIABLES, *(["SLURM_STEP_NUM_TASKS"] if "PMIX_RANK" in os.environ else [])), 1
    )


def launched_rank() -> int:
    return _first_number(_RANK_VARIABLES, 0)


def world(expected: int) -> Any:
    """mpi4py's world communicator, once it and PETSc's are both found to have the expected size."""
    try:
        from mpi4py import MPI
        from petsc4py import PETSc
    except (ImportError, RuntimeError, ValueError) as error:  # the last, beside another NumPy than theirs
        advice = "Run `pbicgsafe setup`, or `pbicgsafe doctor` for the cause."
        raise UserError(f"PETSc and MPI are not set up ({error}). {advice}") from None
    sizes = (MPI.COMM_WORLD.size, PETSc.COMM_WORLD.size)
    if sizes != (expected, expected):
        advice = "They do not all belong to one MPI. `pbicgsafe doctor` tells how to mend that."
        if "SLURM_STEP_ID" in os.environ and sizes[0] == 1:
            advice = (
                "srun has to speak this MPI's protocol: add --mpi=pmi2 for MPICH, or --mpi=pmix for Open MPI, "
                "to `cluster.launcher`."
            )
        raise UserError(
            f"The launcher was to start {expected} ranks, but mpi4py counts {sizes[0]} and PETSc {sizes[1]}. "
            + advice
        )
    return MPI.COMM_WORLD


def abort(comm: Any, status: int, after_message: bool = False) -> NoReturn:
    """End every rank, as the others may be waiting for this one."""
    if after_message:
        time.sleep(0.5)  # an abort drops whatever the launcher has not yet passed on
    comm.Abort(status)
    os._exit(status)  # MPICH only asks the launcher to end the job, and returns
