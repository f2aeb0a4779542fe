"""What earlier runs have left that this one will not make again. None of it may pass for current."""

import shutil
from pathlib import Path

from pbicgsafe.files import write_text
from pbicgsafe_bench.plan.files import REPORT

ASIDE = Path("results/out-of-date")
_BANNER = (
    '<body>\n<p role="alert" style="background: #f7c9c4; padding: 1rem; max-width: none"><b>Out of date.</b> '
    "The config, a file, the code or a result has changed since this was written. Run the workflow again.</p>"
)
_NOTE = (
    "Out of date: this matrix has left the config, or cannot be had. Its records are kept for its return.\n"
)


def _shown() -> list[Path]:
    """The tables and figures."""
    folders = "results", "results/histories", "figures", "figures/histories"
    endings = ".csv", ".md", ".tex", ".meta.json", ".png", ".pdf"
    every = (path for folder in folders for path in Path(folder).glob("*") if path.name != "README.md")
    return [path for path in every if path.name.endswith(endings)]


def report_is_current(fingerprint: str) -> bool:
    if not (report := Path(REPORT)).exists():
        return False
    with report.open("rb") as file:
        same_plan = fingerprint.encode() in file.read(1000)
    shown = [
        Path(f"results/{name}.csv")
        for name in ("matrices", "ensembles", "scaling", "weak_scaling", "latency")
    ]
    return same_plan and all(
        path.stat().st_mtime <= report.stat().st_mtime for path in shown if path.exists()
    )


def retire_report(fingerprint: str) -> None:
    if report_is_current(fingerprint):
        shutil.rmtree(ASIDE, ignore_errors=True)
    elif (report := Path(REPORT)).exists():
        write_text(ASIDE / report.name, report.read_text(encoding="utf-8").replace("<body>", _BANNER, 1))
        report.unlink()


def retire_tables(before: float) -> None:
    """After a failure, there is no telling which of those that it did not reach were still to be made again."""
    for path in _shown() if (ASIDE / Path(REPORT).name).exists() else ():
        if path.stat().st_mtime < before:
            (ASIDE / path.parent).mkdir(parents=True, exist_ok=True)
            shutil.move(path, ASIDE / path)


def retire_matrices(current: set[str]) -> None:
    """Remove the histories of all other matrices, and mark their records."""
    for path in _shown():
        slug = path.name.removesuffix(".json").rpartition(".")[0]
        if path.parent.name == "histories" and slug not in current:
            path.unlink()
    for folder in {path.parent for path in Path("results/records").glob("*/runs")}:
        (note := folder / "OUT-OF-DATE.txt").unlink(missing_ok=True)
        if folder.name not in current:
            note.write_text(_NOTE)


def clear_scratch() -> None:
    """Of downloads and jobs that were killed."""
    for folder in (*Path("matrices/downloads").glob(".partial-*"), Path("logs/list_matrices")):
        shutil.rmtree(folder, ignore_errors=True)
    for path in Path("matrices/prepared").glob("*/.[0-9]*.*"):
        path.unlink()
