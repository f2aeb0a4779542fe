"""The factorisations that have fill: "lu" and "ilut". SciPy's SuperLU computes both.

`analysis` matches, scales and orders the matrix, and `symbolic` counts the factors' entries before they exist.
`superlu` checks that count against the budget and factors, and `solves` applies the factors.
"""
