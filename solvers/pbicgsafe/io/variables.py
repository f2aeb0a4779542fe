"""Files of named arrays, from MATLAB, Octave or NumPy: which is the matrix, and which the right-hand side."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .checks import check_filled, has_columns
from .contents import Array, Choices, Contents
from .errors import Malformed, quoted


@dataclass(frozen=True)
class Variable:
    """A numeric array, not yet loaded. `entries` is the most that a sparse one holds."""

    shape: tuple[int, ...]
    load: Callable[[], Array]
    entries: int | None = None
    logical: bool = False


@dataclass(frozen=True)
class Variables:
    """A file's numeric arrays by name, with the fields of a struct as `Problem.A`, and its kind."""

    arrays: dict[str, Variable]
    kind: Callable[[], str | None] = lambda: None


def pick_matrix(variables: Variables, choices: Choices) -> Contents:
    arrays = variables.arrays
    name = _known(choices.variable or _matrix_name(arrays), arrays)
    matrix = arrays[name]
    if choices.solvable and matrix.entries is not None:
        check_filled(matrix.shape, matrix.entries)
    rhs = _known(choices.rhs_variable, arrays) if choices.rhs_variable else _rhs_name(name, arrays)
    return Contents(matrix.load(), arrays[rhs].load if rhs else None, variables.kind(), name, rhs)


def pick_vector(variables: Variables, name: str | None) -> Array:
    arrays = variables.arrays
    if not name and "Problem.b" in arrays:
        name = "Problem.b"
    shapes = {name: array.shape for name, array in arrays.items()}
    vectors = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) == 1 <= min(shape)]
    advice = "rhs_variable (--rhs-variable; variable in read_vector)"
    name = name or _choose(vectors or list(arrays), arrays, "b", ("vector", "vectors"), advice)
    return arrays[_known(name, arrays)].load()


def pick_columns(variables: Variables, name: str | None, length: int, all_columns: bool) -> Array:
    """As `pick_vector`, unless the file has a matrix of right-hand sides and no vector that could be meant."""
    arrays = variables.arrays
    usual = [each for each in ("Problem.b", "b", "B") if each in arrays]
    # A square array is taken to be A, unless its name says otherwise.
    tables = [
        each
        for each, array in arrays.items()
        if has_columns(array.shape, length) and (array.shape[1] != length or each in usual)
    ]
    has_vector = usual[:1] not in ([], ["B"]) and usual[0] not in tables
    has_vector |= any(math.prod(array.shape) == length for array in arrays.values())
    if not name and tables and (all_columns or not has_vector):
        preferred = next((each for each in usual if each in tables), "b")
        advice = "rhs_variable (--rhs-variable; variable in read_columns)"
        name = _choose(tables, arrays, preferred, ("matrix", "matrices of right-hand sides"), advice)
    return pick_vector(variables, name)


def _matrix_name(arrays: dict[str, Variable]) -> str:
    shapes = {name: array.shape for name, array in arrays.items()}
    if "Problem.A" in shapes:
        return "Problem.A"
    if shapes.get("A") == ():  # How NumPy pickles a sparse matrix. No other array may stand in for it.
        return "A"
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    square = [name for name in matrices if shapes[name][0] == shapes[name][1]]
    if not matrices and len(shapes) > 1 and "A" not in shapes:
        raise Malformed(f"holds no matrix, only {_listed(list(shapes))}")
    names = square or matrices or list(shapes)
    return _choose(names, arrays, "A", ("matrix", "matrices"), "variable (--variable)")


def _rhs_name(matrix: str, arrays: dict[str, Variable]) -> str | None:
    struct, dot, _ = matrix.rpartition(".")
    name = f"{struct}{dot}b"
    if name == matrix or name not in arrays or 0 in arrays[name].shape:
        return None
    # Outside the collection's struct, a `b` of another length is taken to be something else.
    return name if struct == "Problem" or set(arrays[matrix].shape) & set(arrays[name].shape) else None


def _choose(
    names: list[str], arrays: dict[str, Variable], usual: str, noun: tuple[str, str], key: str
) -> str:
    """The one with the usual name, or else the only one that is not a logical mask."""
    names = [name for name in names if not arrays[name].logical] or names
    if usual in names:
        return usual
    names = [name for name in names if name.endswith(f".{usual}")] or names
    if not names:
        raise Malformed(f"holds no {noun[0]}")
    if len(names) > 1:
        raise Malformed(f"holds several {noun[1]} ({_listed(names)}): set {key} to the one to use")
    return names[0]


def _known(name: str, arrays: dict[str, Variable]) -> str:
    if name not in arrays:
        raise Malformed(f"has no numeric variable {quoted(name)}; it has {_listed(list(arrays)) or 'none'}")
    return name


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + ", ..." * (len(names) > 12)
