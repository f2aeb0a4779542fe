"""Looking for a matrix of the collection on this machine."""

from pathlib import Path

from pbicgsafe.io import SUFFIXES
from pbicgsafe_bench.matrices.download import downloaded
from pbicgsafe_bench.project import matrix_path

HOME = Path("matrices")
DOWNLOADS = HOME / "downloads"


def folders() -> list[Path]:
    return [HOME, *matrix_path()]


def candidates(group: str | None, name: str) -> list[Path]:
    """Files that bear the name, as they are downloaded or unpacked, in order of preference."""
    homes = [home for folder in folders() for home in ([folder / group] if group else []) + [folder]]
    places = [place for home in homes for place in (home, home / name)]
    return [path for place in places for suffix in SUFFIXES if (path := place / f"{name}{suffix}").is_file()]


def earlier_downloads(group: str | None, name: str) -> list[Path]:
    """The finished download of that name, if its checksum holds and no other group has one."""
    groups = [group] if group else [path.parent.name for path in DOWNLOADS.glob(f"*/{name}.tar.gz")]
    archive = downloaded(groups[0], name, DOWNLOADS) if len(groups) == 1 else None
    return [archive] if archive else []
