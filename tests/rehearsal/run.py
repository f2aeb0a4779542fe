"""`make rehearsal`: the whole job, with generated stand-ins for the paper's eight large matrices.

They come from a mirror on the loopback interface, behind a redirect. The job is killed during a download and
during a solve. It runs from a copy of the project in which the stand-ins have the published rows, so that every
table and study has twelve. Its results say nothing about the paper.
"""

import contextlib
import gzip
import io
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import time
from itertools import cycle
from pathlib import Path

import psutil
import scipy.io

import mirror
from pbicgsafe_bench.project import ROOT, matrix_path, published
from rehearsal.stand_ins import STAND_INS, stand_in

GROUP = "Rehearsal"


def archive(name, matrix):
    scipy.io.mmwrite(text := io.BytesIO(), matrix.tocoo(), symmetry="general")
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as tar:
        member = tarfile.TarInfo(f"{name}/{name}.mtx")
        member.size = text.tell()
        text.seek(0)
        tar.addfile(member, text)
    return gzip.compress(packed.getbuffer(), compresslevel=1)


def lay_out(folder):
    """Returns the mirror's files."""
    for name in ("solvers", "workflow", "config", "profiles"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy(ROOT / name, folder)
    files = {}
    for paper_name, (name, *_) in STAND_INS.items():
        row = published()["matrices"][paper_name]
        files[f"/MM/{GROUP}/{name}.tar.gz"] = archive(name, stand_in(paper_name, row["n"], row["nnz"]))
        for path in (
            *folder.glob("config/*.yaml"),
            *folder.glob("workflow/schemas/*"),
            *folder.rglob("claims.py"),
        ):
            path.write_text(path.read_text().replace(paper_name, name).replace(row["group"], GROUP))
    return files


def run(folder, url, until=None):
    """Returns its seconds, and the most bytes that all its processes held at once."""
    environment = os.environ | {
        "PYTHONPATH": f"{folder}/solvers:{folder}/workflow",
        "PBICGSAFE_OFFLINE": "",
        "PBICGSAFE_MATRIX_PATH": os.pathsep.join(str(each.absolute()) for each in matrix_path()),
    }
    command = [sys.executable, "-m", "snakemake", "--cores", "8", "--config", f"mirror={url}"]
    began, peak, looked = time.monotonic(), 0, 0.0
    with psutil.Popen(command, cwd=folder, env=environment, start_new_session=True) as process:
        while process.poll() is None:
            if until and until():
                os.killpg(process.pid, signal.SIGKILL)
                print(f"Killed, with status {process.wait()}.", flush=True)
            elif time.monotonic() > looked + 1:
                with contextlib.suppress(psutil.Error):
                    looked, family = time.monotonic(), [process, *process.children(recursive=True)]
                    peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.05)
    assert process.returncode == (-signal.SIGKILL if until else 0)
    return time.monotonic() - began, peak


def main(folder):
    files = lay_out(folder)
    moments = [
        lambda: any(folder.glob("matrices/downloads/.partial-*/*.gz")),
        lambda: any(
            "iteration" in log.read_text() for log in folder.glob("logs/solve_system/generated-[st]*/*")
        ),
    ]
    with mirror.serve(files, {path: cycle(["redirect", ""]) for path in files}) as server:
        runs = [run(folder, server.url, until) for until in moments] + [run(folder, server.url)]
    disk = subprocess.check_output(
        ["du", "-sm", "matrices", "results", "figures", "logs"], cwd=folder, text=True
    )
    print(f"Minutes: {sum(seconds for seconds, _ in runs) / 60:.1f}")
    print(f"Most memory at once, GB: {max(peak for _, peak in runs) / 1e9:.1f}")
    print(f"Downloads, MB: {sum(map(len, files.values())) / 1e6:.0f}")
    print(f"The report, MB: {(folder / 'results/report.html').stat().st_size / 1e6:.1f}")
    print(f"Disk, MB:\n{disk}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
