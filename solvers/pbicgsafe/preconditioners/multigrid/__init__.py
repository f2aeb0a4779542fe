"""Smoothed aggregation multigrid, in one process.

`coarsening` makes the transfers between two levels, `hierarchy` all the levels, and `cycle` applies them.
"""
