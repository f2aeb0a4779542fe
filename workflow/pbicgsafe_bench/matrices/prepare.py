"""The task that gets a matrix, checks it and stores it, or records why it cannot be had."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from pbicgsafe.errors import UserError
from pbicgsafe.io import MatrixFileError, read_matrix, read_system, require_whole_blocks
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Task, progress, warn
from pbicgsafe_bench.matrices import collection, download, locate, store
from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.matrices.mirror import MIRROR, NO_NETWORK, Unavailable
from pbicgsafe_bench.project import published


def _read(path: Path, source: dict[str, Any]) -> dict[str, Any]:
    progress(f"reading {path.name}")
    how: Any = {key: source.get(key) for key in ("variable", "layout", "base")} | {"solvable": True}
    try:
        system = read_system(path, **how, rhs_variable=source.get("rhs_variable"))
        found = {"matrix": system.matrix, "rhs": system.rhs, "kind": system.kind}
    except MatrixFileError as error:  # a bad right-hand side matters only if it is asked for
        found = {"matrix": read_matrix(path, **how), "rhs_error": str(error)}
    return found | {"file": path.name}


def _entry(settings: dict[str, Any], has_files: bool) -> collection.Entry | None:
    """What the collection says of the matrix. A file at hand is no reason to fetch the index."""
    group, name = settings["source"]["group"], settings["source"]["name"]
    if settings["paper_name"]:
        row = published()["matrices"][name]
        return collection.Entry(group, name, row["n"], row["nnz"], row.get("collection_kind", row["kind"]))
    full_name, folders = f"{group}/{name}" if group else name, locate.folders()
    has_index = collection.local_index(folders)
    if has_files:
        with contextlib.suppress(UserError):  # the file may be the user's own
            return collection.resolve(full_name, folders, os.environ[MIRROR]) if has_index else None
        return None
    if not has_index and os.environ.get(NO_NETWORK):
        raise Unavailable(f"not found here, and {os.environ[NO_NETWORK]}")
    return collection.resolve(full_name, folders, os.environ[MIRROR])


def _from_collection(settings: dict[str, Any]) -> dict[str, Any]:
    files = [Path(stamp["path"]) for stamp in settings["files"]]
    files += locate.earlier_downloads(settings["source"]["group"], settings["source"]["name"])
    entry, faults = _entry(settings, bool(files)), []
    for path in files:
        try:
            found = _read(path, settings["source"])
            if entry:
                collection.check(entry, found["matrix"], path)
                if fault := collection.wrong_values(entry, found["matrix"]):
                    warn(f"{path} {fault}. It is used all the same, as it may only print fewer digits.")
            return found | ({"kind": entry.kind} if entry else {})
        except MatrixFileError as error:
            warn(f"passing over {error}")
            faults.append(str(error))
    try:
        if entry is None:
            raise Unavailable("mend the file, or remove it to have the matrix downloaded")
        if os.environ.get(NO_NETWORK):
            raise Unavailable(f"{'' if faults else 'not found here, and '}{os.environ[NO_NETWORK]}")
        path = download.download(entry, locate.DOWNLOADS, os.environ[MIRROR])
    except Unavailable as error:
        raise Unavailable("; ".join([*faults, str(error)])) from None
    return _read(path, settings["source"]) | {"kind": entry.kind}


def obtain(settings: dict[str, Any]) -> dict[str, Any]:
    source = settings["source"]
    if source["origin"] == "nowhere":
        raise (UserError if source["mistake"] else Unavailable)(source["cause"])
    if source["origin"] == "generated" and "rows" in source:
        from pbicgsafe_bench.matrices.finite_elements import finite_elements  # late, as it loads much

        matrix = finite_elements(source["rows"], source["peclet"])
        return {"matrix": matrix, "kind": "generated finite elements"}
    if source["origin"] == "generated":
        matrix = convection_diffusion(source["grid"], source["peclet"], source["flow"])
        return {"matrix": matrix, "kind": "generated convection-diffusion"}
    return _read(Path(source["path"]), source) if source["origin"] == "file" else _from_collection(settings)


def _rows_sum_to_zero(A: Any) -> bool:
    """To within rounding, so that A·1 would be nothing but noise."""
    ones = np.ones(A.shape[0])
    return bool((abs(A @ ones) <= np.finfo(float).eps * np.diff(A.indptr) * (abs(A) @ ones)).all())


def _outlives_its_files(task: Task) -> records.Record | None:
    """The earlier record, if the files that it was read from can no longer be seen."""
    path, files = task.output(".json"), task.settings["files"]
    is_whole = path.exists() and not path.with_name(store.UNFINISHED).exists()
    if not is_whole or not files or any(Path(stamp["path"]).exists() for stamp in files):
        return None
    earlier = records.read(path)
    return earlier if earlier["available"] and earlier["settings"]["files"] == files else None


def identify(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: settings[key] for key in ("name", "paper_name")} | {"origin": settings["source"]["origin"]}


def failure(error: Exception) -> dict[str, Any]:
    cause = str(error) if isinstance(error, UserError) else "there is not enough memory to hold it"
    return {"available": False, "cause": cause, "mistake": not isinstance(error, Unavailable)}


def run(task: Task) -> None:
    _prepare(task)
    (task.output(".json").parent / store.UNFINISHED).unlink(missing_ok=True)


def _prepare(task: Task) -> None:
    settings = task.settings
    identity, block_size = identify(settings), settings["source"].get("block_size", 1)
    if kept := _outlives_its_files(task):
        task.write("matrix", **{key: kept[key] for key in kept.keys() - {"kind", "settings"}} | identity)
        return
    try:
        found = obtain(settings)
        require_whole_blocks(found["matrix"].shape[0], block_size, found.get("file", settings["name"]))
    except (UserError, MemoryError) as error:
        task.write("matrix", **identity, **failure(error))
        return
    matrix, rhs = found["matrix"], found.get("rhs")
    task.write(
        "matrix",
        **identity,
        available=True,
        sha256=store.save(task.output(".json").parent, matrix, rhs),
        n=matrix.shape[0],
        nnz=matrix.nnz,
        block_size=block_size,
        complex=matrix.dtype.kind == "c",
        symmetric=(matrix != matrix.T).nnz == 0,
        field=(found.get("kind") or "").removesuffix(" problem"),
        file=found.get("file"),
        rows_sum_to_zero=_rows_sum_to_zero(matrix),
        zero_on_diagonal=not matrix.diagonal().all(),
        has_rhs=rhs is not None,
        rhs_is_complex=rhs is not None and np.iscomplexobj(rhs),
        rhs_is_zero=rhs is not None and not rhs.any(),
        rhs_error=found.get("rhs_error"),
    )
