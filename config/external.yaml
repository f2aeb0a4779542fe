# Not from the paper, and not from this project's solvers: iteration counts of an independent library.
# They were measured once, outside the workflow, under the protocol of published.yaml.
version: 1

library: Lis 2.1.11
credit: the Library of Iterative Solvers for Linear Systems, by Akira Nishida

# Each count is the median over this many right-hand sides, which differ from A·1 in the last bit.
runs: 5

# Our methods, and those of Lis that they are set beside. Lis has Fujino's original BiCGSafe, which ssBiCGSafe2 rearranges.
methods: [ssbicgsafe2, bicgstab]
their_methods: [BiCGSafe, BiCGStab]

# Iterations, in the order of `methods`; null is no convergence.
matrices:
  poisson3Da: [94, 115]
  sherman5: [1640, 2298]
  utm5940: [6700, null]
  sherman3: [8687, null]
  bcsstk18: [null, null]
