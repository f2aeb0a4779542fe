"""The Python packages that pbicgsafe requires, and which of them are installed."""

from importlib import metadata

from packaging.requirements import Requirement


def version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def required(extra: str = "") -> list[Requirement]:
    """By the base install, or by one of its extras alone."""
    every = map(Requirement, metadata.requires("pbicgsafe") or [])
    return [each for each in every if (each.marker.evaluate({"extra": extra}) if each.marker else not extra)]


def lacking(extra: str = "") -> list[str]:
    """Those that are missing or of the wrong version, as pip takes them."""
    return [
        f"{each.name}{each.specifier}"
        for each in required(extra)
        if not (found := version(each.name)) or not each.specifier.contains(found, prereleases=True)
    ]
