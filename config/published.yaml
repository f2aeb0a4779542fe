# Figures from Huynh and Suito, "Communication-hiding pipelined BiCGSafe methods for solving large linear
# systems". `collection_kind` is from the SuiteSparse index, where that differs from the paper.
version: 1

protocol: {rtol: 1.0e-8, maxiter: 10000, rhs: ones, scaling: none, preconditioner: none}

# Iterations are for p-BiCGSafe, ssBiCGSafe2, BiCGStab and p-BiCGStab; null is no convergence.
methods: [p-bicgsafe, ssbicgsafe2, bicgstab, p-bicgstab]
matrices:
  atmosmodd: {group: Bourchtein, n: 1270432, nnz: 8814880, condition: 9.01e+3, symmetric: false, kind: fluid dynamics, iterations: [235, 234, 235, 232]}
  poisson3Db: {group: FEMLAB, n: 85623, nnz: 2374949, condition: 1.65e+5, symmetric: false, kind: fluid dynamics, iterations: [191, 200, 220, 213]}
  sherman3: {group: HB, n: 5005, nnz: 20033, condition: 6.89e+16, symmetric: false, kind: fluid dynamics, iterations: [null, 6400, null, null]}
  water_tank: {group: Rudnyi, n: 60740, nnz: 2035281, condition: 2.51e+9, symmetric: false, kind: fluid dynamics, iterations: [79, 76, 107, 101]}
  bcsstk18: {group: HB, n: 11948, nnz: 149090, condition: 6.48e+11, symmetric: true, kind: structural, iterations: [120, 147, 141, 139]}
  s3dkq4m2: {group: GHS_psdef, n: 90449, nnz: 4427725, condition: 3.55e+11, symmetric: true, kind: structural, iterations: [628, 598, 592, 585]}
  sme3Dc: {group: FEMLAB, n: 42930, nnz: 3148656, condition: 3.15e+8, symmetric: false, kind: structural, iterations: [918, 817, 1170, 1053]}
  epb3: {group: Averous, n: 84617, nnz: 463625, condition: 7.45e+4, symmetric: false, kind: structural, collection_kind: thermal, iterations: [3847, 3037, 4719, 4712]}
  thermomech_dK: {group: Botonakis, n: 204316, nnz: 2846228, condition: 2.18e+19, symmetric: false, kind: structural, collection_kind: thermal, iterations: [1312, 1249, 1398, 1428]}
  tmt_unsym: {group: CEMW, n: 917825, nnz: 4584801, condition: 2.26e+9, symmetric: false, kind: electromagnetic, iterations: [4272, 4302, 6809, null]}
  utm5940: {group: TOKAMAK, n: 5940, nnz: 83842, condition: 1.90e+9, symmetric: false, kind: electromagnetic, iterations: [null, 5207, null, null]}
  xenon2: {group: Ronis, n: 157464, nnz: 3866688, condition: 1.76e+5, symmetric: false, kind: materials, iterations: [118, 126, 140, 141]}

# Not from the paper: matrices.collection.values_checksum of the copies that we have. Downloads are held to it.
checksums:
  HB/sherman3: d194364c276044e19866b6b9c0e0610594fa457c0c3742bc902336e63c3871d1
  HB/bcsstk18: 567c0317e18fe4c5780701a578c895cd01ff6f89326a16078778b80dcbc4ae75
  Averous/epb3: e9e2d645a11a7458e093881d5a6ec0cdff4c10d0cbf0a757c58efff7dad0732e
  TOKAMAK/utm5940: 618984dfb3413b163dd0c3cb88d1dbdbe3dbde7d9c35c0f0d0a5990b6e9a3e0d

# The m at which p-BiCGSafe-rr is said to converge.
rescued: {utm5940: 100, sherman3: 96}

# Per iteration. `reductions` is from the paper's text, which gives no number for BiCGStab.
costs:
  p-bicgsafe: {products: 2, scalings: 26, additions: 22, inner_products: 9, reductions: 1, overlapped: 1, work_vectors: 15}
  ssbicgsafe2: {products: 2, scalings: 16, additions: 14, inner_products: 9, reductions: 1, overlapped: 0, work_vectors: 10}
  p-bicgstab: {products: 2, scalings: 11, additions: 11, inner_products: 7, reductions: 2, overlapped: 2, work_vectors: 11}
  bicgstab: {products: 2, scalings: 6, additions: 6, inner_products: 5, reductions: null, overlapped: 0, work_vectors: 7}
