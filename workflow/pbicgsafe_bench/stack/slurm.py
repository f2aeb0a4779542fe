"""Telling mpiexec which nodes a SLURM job has."""

import os
import subprocess

PATIENCE_SECONDS = 60


def _node_list(job: str) -> str:
    command = ["squeue", "--noheader", f"--jobs={job}", "--format=%N"]
    # SQUEUE_PARTITION and its like would filter the job out.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        return subprocess.check_output(command, env=plain, text=True, timeout=PATIENCE_SECONDS).strip()
    except (OSError, subprocess.SubprocessError):
        return ""


def allocation(ranks: int, nodes: int) -> dict[str, str]:
    """The variables from which MPICH's and Open MPI's mpiexec learn where the ranks go.

    Snakemake's executor removes them. Without them MPICH starts every rank here, and Open MPI none.
    """
    job = os.environ.get("SLURM_JOB_ID")
    if not job or not (names := os.environ.get("SLURM_NODELIST") or _node_list(job)):
        return {}
    return {
        **dict.fromkeys(("SLURM_NODELIST", "SLURM_JOB_NODELIST"), names),
        **dict.fromkeys(("SLURM_NNODES", "SLURM_JOB_NUM_NODES"), str(nodes)),
        "SLURM_TASKS_PER_NODE": f"{ranks // nodes}(x{nodes})",
    }
