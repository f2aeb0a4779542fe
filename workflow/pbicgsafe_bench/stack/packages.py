"""The Python packages that pbicgsafe requires, and which of them are installed."""

import json
from importlib import metadata, util
from pathlib import Path
from typing import Any


def version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def conda_record(package: str, inside: str | Path) -> dict[str, Any]:
    """What conda knows of a package in the environment that holds this path. It is empty if there is none."""
    path = Path(inside).resolve()
    found = (
        file for folder in (path, *path.parents) for file in folder.glob(f"conda-meta/{package}-[0-9]*.json")
    )
    return next((json.loads(file.read_bytes()) for file in found), {})


def has_ready_made_mpich() -> bool:
    """Whether the MPI is the MPICH wheel or conda's MPICH, and so was not built for this site's network."""
    mpi4py = util.find_spec("mpi4py")
    record = conda_record("mpich", mpi4py.origin) if mpi4py and mpi4py.origin else {}
    return bool(version("mpich") or (record and not record["build"].startswith("external")))


def required(extra: str = "") -> list[Any]:
    """The `Requirement`s of the base install, or of one of its extras alone."""
    from packaging.requirements import Requirement  # late, as every job loads this module

    every = map(Requirement, metadata.requires("pbicgsafe") or [])
    return [each for each in every if (each.marker.evaluate({"extra": extra}) if each.marker else not extra)]


def lacking(extra: str = "") -> list[str]:
    """Those that are missing or of the wrong version, as pip takes them."""
    return [
        f"{each.name}{each.specifier}"
        for each in required(extra)
        if not (found := version(each.name)) or not each.specifier.contains(found, prereleases=True)
    ]
