"""Reading the results in a folder in which the workflow has run."""

import contextlib
import csv
import struct
from collections.abc import Iterator
from pathlib import Path

from pbicgsafe.errors import UserError
from pbicgsafe_bench.comparison.results import Results, Verdict, verdicts_in
from pbicgsafe_bench.jobs import records

VERDICTS = ("verdicts", "cell_verdicts")
_RECORDS = ("*/runs/*.json", "*/ensembles/*.json", "*/studies/*.json", "*/time.json", "scaling/*.json")
_NOTE = "OUT-OF-DATE.txt"


@contextlib.contextmanager
def reading(path: Path, remedy: str = "Delete it, and the workflow makes it again.") -> Iterator[None]:
    """Whatever the block finds wrong with this file's contents is bad input."""
    try:
        yield
    except UserError:
        raise
    except OSError as error:
        raise UserError(f"cannot read {error.filename or path}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, AttributeError, csv.Error, struct.error):
        raise UserError(f"{path} is damaged. {remedy}") from None


def verdicts(table: Path) -> dict[str, Verdict]:
    """From a table's CSV file, and the record beside it."""
    with reading(table), table.open(encoding="utf-8", newline="") as file:
        rows = list(reader := csv.DictReader(file, strict=True))
        if "verdict" not in (reader.fieldnames or ()) or any(None in row.values() for row in rows):
            raise ValueError("it is cut short")
        return verdicts_in(rows, records.read(table.with_suffix(".meta.json")))


def _is_retired(path: Path) -> bool:
    """The workflow lists the solves that have left the config. They may be from older code."""
    note = path.parents[1] / _NOTE
    return note.exists() and path.stem in note.read_text(encoding="utf-8").splitlines()


def read(folder: Path) -> Results:
    results, tables, retired = Results(str(folder)), folder / "results", 0
    with reading(folder):
        if not folder.is_dir():
            raise UserError(f"{folder} is not a folder" if folder.exists() else f"{folder} does not exist")
        if not (tables / "records").is_dir():
            raise UserError(f"{folder} has no results/records. Name a folder in which the workflow has run.")
        paths = sorted(path for pattern in _RECORDS for path in (tables / "records").glob(pattern))
    for path in (path for path in paths if not path.name.startswith(".")):
        with reading(path):
            if _is_retired(path):
                retired += 1
            else:
                results.add(records.read(path))
    for table in filter(Path.exists, (tables / f"{name}.csv" for name in VERDICTS)):
        results.verdicts |= verdicts(table)
    if retired:
        results.remarks.append(
            f"Records in {folder} that its config no longer asks for are left out: {retired}."
        )
    if (tables / _NOTE).exists():
        results.remarks.append(f"Some results in {folder} may be out of date. Run the workflow there again.")
    return results
