"""MATLAB files: the collection's `Problem` struct, or plain variables."""

from collections.abc import Callable
from dataclasses import dataclass

from .contents import Array, Contents
from .errors import Malformed


@dataclass(frozen=True)
class Variables:
    """A file's numeric arrays by name, with the fields of a struct as `Problem.A`, and its kind."""

    shapes: dict[str, tuple[int, ...]]
    load: Callable[[str], Array]
    kind: str | None


def pick_matrix(variables: Variables) -> Contents:
    shapes = variables.shapes
    if "Problem.A" in shapes:
        name = "Problem.A"
    else:
        matrices = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
        square = [name for name in matrices if shapes[name][0] == shapes[name][1]]
        name = _only(square or matrices or list(shapes), "matrix", "matrices")
    struct, dot, _ = name.rpartition(".")
    rhs = f"{struct}{dot}b"
    # Outside the collection's struct, a `b` of another length is taken to be something else.
    has_rhs = rhs in shapes and rhs != name and 0 not in shapes[rhs]
    has_rhs = has_rhs and (struct == "Problem" or shapes[name][0] in shapes[rhs])
    return Contents(variables.load(name), (lambda: variables.load(rhs)) if has_rhs else None, variables.kind)


def pick_vector(variables: Variables) -> Array:
    shapes = variables.shapes
    if "Problem.b" in shapes:
        return variables.load("Problem.b")
    vectors = [name for name, shape in shapes.items() if min(shape, default=1) == 1 < max(shape, default=1)]
    return variables.load(_only(vectors or list(shapes), "vector", "vectors"))


def _only(names: list[str], one: str, many: str) -> str:
    if not names:
        raise Malformed(f"holds no {one}")
    if len(names) > 1:
        raise Malformed(f"holds several {many} ({', '.join(names[:8])}): save the one to use by itself")
    return names[0]
