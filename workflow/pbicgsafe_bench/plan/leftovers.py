"""What earlier runs have left that this one will not make again. None of it may pass for current."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path

from pbicgsafe.files import write_text
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import carries
from pbicgsafe_bench.plan.files import REPORT

ASIDE = Path("results/out-of-date")
_BANNER = (
    '<body>\n<p role="alert" style="background: #f7c9c4; padding: 1rem; max-width: none"><b>Out of date.</b> '
    "The config, a file, the code or a result has changed since this was written. Run the workflow again.</p>"
)
_NOTES = Path("results/OUT-OF-DATE.txt"), Path("figures/OUT-OF-DATE.txt")
_DOUBT = "The config, a file or the code has changed. What is older than this note may be out of date.\n"
_UNUSED = "Out of date: the config no longer asks for these runs, or their matrix cannot be had.\n"


def _own() -> Iterator[tuple[str, list[Path]]]:
    """The tables and figures that the workflow wrote, but for the survey's: each one's name, and its files."""
    for folder in ("", "histories/"):
        for record in Path("results", folder).glob("*.meta.json"):
            name = folder + record.name.removesuffix(".meta.json")
            yield name, [Path(f"results/{name}.{ending}") for ending in ("csv", "md", "tex", "meta.json")]
        for picture in Path("figures", folder).glob("*.png"):
            with picture.open("rb") as file:
                if b'"kind": "figure"' in file.read(10_000):
                    yield f"{folder}{picture.name}", [picture, picture.with_suffix(".pdf")]


def _set_aside(unwanted: Callable[[str, Path], bool]) -> None:
    for name, paths in list(_own()):
        for path in filter(Path.exists, paths if not name.startswith("survey") else ()):
            if unwanted(name, path):
                (ASIDE / path.parent).mkdir(parents=True, exist_ok=True)
                shutil.move(path, ASIDE / path)


def report_is_current(fingerprint: str) -> bool:
    """A table may have been made again since, from timings that were repeated."""
    names = ("matrices", "ensembles", "scaling", "weak_scaling", "latency")
    tables = filter(Path.exists, (Path(f"results/{name}.meta.json") for name in names))
    written = (datetime.fromisoformat(records.read(path)["written"]).timestamp() for path in tables)
    return carries(REPORT, fingerprint) and max(written, default=0) <= Path(REPORT).stat().st_mtime


def retire(page: str) -> None:
    if (path := Path(page)).exists():
        write_text(ASIDE / path.name, path.read_text(encoding="utf-8").replace("<body>", _BANNER, 1))
        path.unlink()
        for note in _NOTES if page == REPORT else ():
            write_text(note, _DOUBT)


def after_a_new_report(shown: set[str], began: float) -> None:
    """Whatever it does not show, and this run did not make, was for another config."""
    for path in (*_NOTES, ASIDE / Path(REPORT).name):
        path.unlink(missing_ok=True)
    for folder in ("results", "figures"):
        shutil.rmtree(ASIDE / folder, ignore_errors=True)
    _set_aside(lambda name, path: "/" not in name and name not in shown and path.stat().st_mtime < began)


def after_a_failure(began: float) -> None:
    """There is no telling which of those that it did not reach were still to be made again."""
    if _NOTES[0].exists():
        _set_aside(lambda name, path: path.stat().st_mtime < began)


def retire_records(runs: dict[str, list[str]]) -> None:
    """`runs` has the records that the config asks for, of each matrix that can be had. All others are marked."""
    _set_aside(lambda name, path: "/" in name and name.partition("/")[2].removesuffix(".png") not in runs)
    for folder in {path.parent for path in Path("results/records").glob("*/runs")}:
        (note := folder / _NOTES[0].name).unlink(missing_ok=True)
        unwanted = {path for path in folder.glob("runs/*.json") if str(path) not in runs.get(folder.name, ())}
        if unwanted:
            write_text(note, _UNUSED + "".join(f"{path.stem}\n" for path in sorted(unwanted)))


def since(trusted: bool) -> str:
    """A file for an input, which is newer than any result that Snakemake has no notes on.

    Without those notes it cannot tell that a setting has changed. The results are `trusted` if they are known
    to answer to the plan as it is now.
    """
    if not (path := Path(".snakemake/pbicgsafe-results")).exists():
        write_text(path, "")
        os.utime(path, (1, 1) if trusted else None)
    elif path.stat().st_mtime == 1 and not trusted:
        path.touch()
    return str(path)


def now() -> str:
    """A file for an input, which is newer than any result. Snakemake would overlook one with the same contents."""
    write_text(path := ".snakemake/a-task-is-out-of-date", uuid.uuid4().hex)
    return path


def clear_scratch() -> None:
    """Of downloads and jobs that were killed."""
    homes = ["matrices/prepared/*", "matrices/surveyed/*", "figures/**", "results"]
    homes += [f"results/{name}/**" for name in ("records", "histories", "survey")]
    notes = [f"{home}/.worker-*" for home in homes]
    for pattern in ("matrices/downloads/.partial-*", "logs/list_matrices", *notes):
        for folder in list(Path().glob(pattern)):
            shutil.rmtree(folder, ignore_errors=True)
    for path in [path for home in homes[:2] for path in Path().glob(f"{home}/.[0-9]*.*")]:
        path.unlink()
