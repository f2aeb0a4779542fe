"""Benchmarks, run by `make`. They are no part of the workflow, but share its runner and its intervals.

`speed`, `robustness` and `link` are the commands. Each of their cases is a task (`common`) that calls one function,
such as `solves.preconditioned`. All times are taken in `rounds`.
"""
