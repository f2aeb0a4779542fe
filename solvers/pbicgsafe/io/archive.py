"""The collection's archives, which hold Name/Name.mtx and at times Name/Name_b.mtx.

Nothing is unpacked to disk, and no other member is parsed.
"""

import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from . import harwell_boeing, matrix_market
from .checks import as_matrix, as_vector
from .contents import Array, Contents, Source
from .errors import Malformed, blaming

_READERS = {".mtx": matrix_market.read_matrix, ".rb": harwell_boeing.read_matrix}


@contextmanager
def open_archive(
    source: Source, path: Path, name: str | None = None, solvable: bool = False
) -> Iterator[Contents]:
    """The matrix called `name`, or else the one that the archive is named after, or its only one."""
    with tarfile.open(fileobj=source.stream, mode="r:") as archive:
        members = {PurePosixPath(member.name): member for member in archive if member.isfile()}
        while source.stream.read(1 << 20):  # The checksum of the compression comes last.
            pass

        def opened(member: PurePosixPath) -> Source:
            stream = archive.extractfile(members[member])
            assert stream is not None
            return Source(stream, members[member].size)

        main = _expected(list(members), name) if name else _likely(list(members), path)
        with blaming(f"{path} ({main})"):
            contents = _READERS[main.suffix](opened(main), solvable)
            matrix = as_matrix(contents.matrix)
        rhs = main.with_name(f"{main.stem}_b.mtx")

        def read_rhs() -> Array:
            with blaming(f"{path} ({rhs})"):
                array = matrix_market.read_array(opened(rhs))
                as_vector(array, matrix.shape[0], first_of_many=True)  # here a fault names the member
                return array

        if rhs in members:
            yield Contents(matrix, read_rhs, contents.kind, rhs_name=str(rhs))
        else:
            yield Contents(matrix, contents.rhs, contents.kind, all_rhs=contents.all_rhs)


def _expected(members: list[PurePosixPath], name: str) -> PurePosixPath:
    expected = PurePosixPath(name, f"{name}.mtx")
    if expected not in members:
        raise Malformed(f"the archive has no member {expected}")
    return expected


def _likely(members: list[PurePosixPath], path: Path) -> PurePosixPath:
    name = path.name.removesuffix(".tgz").rsplit(".tar", 1)[0]
    files = [member for member in members if member.suffix in _READERS and not member.name.startswith(".")]
    found = (
        [member for member in files if member.stem == name]
        or [member for member in files if member.stem == member.parent.name]
        or [member for member in files if not member.stem.endswith(("_b", "_x"))]
    )
    if not found:
        raise Malformed(f"the archive has no member {name}/{name}.mtx")
    if len(found) > 1:
        raise Malformed(f"the archive holds several matrices ({', '.join(map(str, found[:8]))}): unpack one")
    return found[0]
