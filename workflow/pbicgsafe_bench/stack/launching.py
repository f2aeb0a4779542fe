"""What starting ranks needs of the environment."""

import os
import shutil
import sysconfig

from pbicgsafe.errors import UserError

NETMOD = "MPIR_CVAR_CH4_NETMOD"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def search_path() -> str:
    """PATH with this environment's programs first, so that it need not be activated."""
    return os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])


def mpiexec() -> str:
    found = shutil.which("mpiexec", path=search_path())
    if not found:
        raise UserError("There is no mpiexec. Load your MPI's module, or run `pbicgsafe setup`.")
    return found


def forget_launcher() -> None:
    """Make MPI start this process's children afresh.

    SLURM wraps a serial job in srun, whose process-manager settings are useless to a grandchild.
    Open MPI looks for that manager whenever it finds the number of a job step.
    """
    for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_", "SLURM_STEP"))]:
        del os.environ[name]
