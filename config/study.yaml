# A small study of your own method, beside the one that it was copied from. README.md describes every key.
version: 1

methods:
  - {python: "mine.py:solve", label: Mine}
  - plain-p-bicgsafe
  - plain-ssbicgsafe2
preconditioners: [none] # each method runs with each of these. Try [none, jacobi, ilu]

matrices: # a file, a folder or a name from the SuiteSparse collection can stand here too
  - {name: generated-fem, generator: finite-elements, rows: 20000} # the first is the one that is timed
  - {name: generated-2d, generator: convection-diffusion, grid: [64, 64], peclet: 0.2, rtol: 1e-12}
maxiter: 1000

# These budgets keep the run short. Raise them for narrower confidence intervals.
ensemble: {size: 5}
timing: {ranks: [1, 2], repeats: 3, seconds: 0.5, weak_grid: [16, 16, 16]}
latency: {ranks: [2], products: [0.5, 1, 2, 4], seconds: 4}
condition_budget: 1e6
