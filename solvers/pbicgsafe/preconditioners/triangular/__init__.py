"""Ways to store ILU factors for the two triangular solves.

Each gives a `Stored` whose product is with the inverse of the factors, in one call over whole vectors.
Its source may be its target.
`rows` and `levels` subtract a row's terms in the same order, so they give the same bits. `diagonals` does not.
`blocks` is for block factors alone.
"""
