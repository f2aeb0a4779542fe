$schema: https://json-schema.org/draft/2020-12/schema
description: The workflow's config. config/README.md describes each key.

definitions:
  count: &count {type: integer, minimum: 1}
  counts: &counts {type: array, minItems: 1, uniqueItems: true, items: *count}
  names: &names {type: array, items: {type: string}}
  positive: &positive {type: number, exclusiveMinimum: 0}
  grid: &grid {type: array, minItems: 1, maxItems: 3, items: *count}
  scaling: &scaling {enum: [none, left, right, symmetric]}
  tolerance: &tolerance {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
  until: &until {type: [integer, "null"], minimum: 0}
  word: &word {type: [string, "null"], pattern: '^[\w.,:@+-]+$', default: null}
  options: &options {type: [object, string], propertyNames: {type: string, pattern: '^-?\w+$'}}
  label: &label {type: string, minLength: 1, maxLength: 60}
  seconds: &seconds {type: [number, "null"], exclusiveMinimum: 0, default: null}
  preconditioner: &preconditioner
    type: [string, object]
    additionalProperties: false
    properties:
      pc: {type: string, pattern: '^[A-Za-z0-9_-]+$'}
      python: {type: string}
      options: *options
      label: *label
  our_options:
    type: object
    additionalProperties: false
    properties:
      safeguards: {type: boolean}
      replace_every: *count
      replace_until: *until
      s: {type: integer, minimum: 1, maximum: 32}
      product: {enum: [auto, diagonals, ell, csr, petsc]}
      pipeline: &switch {type: [boolean, string], enum: [true, false, auto]}
      trust_recurrence: *switch
      memory_budget: {type: [integer, "null"], minimum: 0}
  # What can be set for all matrices, and again for each.
  protocol: &protocol
    rtol: {<<: *tolerance, default: 1.0e-8}
    maxiter: {<<: *count, default: 10000}
    rhs: {type: string, minLength: 1, default: ones}
    seed: {type: integer, minimum: 0, default: 0}
    scaling: {<<: *scaling, default: none}
    preconditioner: {enum: [none, jacobi, sor, ilu, bjacobi, asm, gamg, block-jacobi, ilut, amg, lu, auto, own-jacobi, own-block-jacobi, own-ilu, own-ilut, own-amg, own-lu, own-auto], default: none}
    safeguards: {type: boolean, default: false}
    replace_every: {<<: *count, default: 100}
    replace_until: {<<: *until, default: null}

type: object
additionalProperties: false
properties:
  <<: *protocol
  version: {enum: [1], type: integer, default: 1}
  methods:
    <<: &methods
      type: array
      minItems: 1
      items:
        type: [string, object]
        additionalProperties: false
        properties:
          ksp: {type: string, pattern: '^[A-Za-z0-9]+$'}
          scipy: {type: string}
          method: {type: string}
          python: {type: string}
          options: *options
          preconditioner: *preconditioner
          label: *label
    default: [p-bicgsafe, ssbicgsafe2, bicgstab, p-bicgstab, p-bicgsafe-rr, gpbicg, p-bicgsafe-auto]
  preconditioners: {type: [array, "null"], minItems: 1, uniqueItems: true, items: *preconditioner, default: null}
  matrices: &matrices
    type: array
    minItems: 1
    items:
      type: [string, object]
      minLength: 1
      additionalProperties: false
      properties:
        <<: *protocol
        name: {type: string, minLength: 1, maxLength: 80}
        source: {type: string, minLength: 1}
        query:
          type: object
          additionalProperties: false
          properties:
            rows: &range {type: array, minItems: 2, maxItems: 2, items: {type: [integer, "null"], minimum: 0}}
            nonzeros: *range
            symmetric: {type: boolean}
            kind: &words {type: [string, array], items: {type: string}}
            group: *words
            most_per_group: *count
        variable: {type: string, minLength: 1}
        rhs_variable: {type: string, minLength: 1}
        layout: {enum: [triplets, dense]}
        base: {type: integer, enum: [0, 1]}
        block_size: {type: integer, minimum: 1, maximum: 8}
        generator: {enum: [convection-diffusion, finite-elements]}
        rows: {type: integer, minimum: 100, maximum: 10000000}
        grid: *grid
        peclet: {type: number, minimum: 0}
        flow: {enum: [uniform, rotating]}
  seconds: *seconds
  require_all: {type: boolean, default: false}
  mirror: {type: string, pattern: "^https?://", default: "https://sparse.tamu.edu"}
  condition_budget: {type: number, minimum: 0, default: 6.0e+7}
  ensemble:
    type: object
    additionalProperties: false
    properties:
      size: {<<: *count, default: 20}
      budget: {type: number, minimum: 0, default: 1.5e+10}
  figures:
    type: object
    additionalProperties: false
    properties:
      histories: {<<: *names, default: [epb3, tmt_unsym, poisson3Db]}
      replacement:
        type: array
        default: [{matrix: sherman3, m: 96}, {matrix: sherman3, m: 100}, {matrix: utm5940, m: 100}]
        items:
          type: object
          additionalProperties: false
          required: [matrix, m]
          properties: {matrix: {type: string}, m: *count}
      residual_gap: {<<: *names, default: [sherman3, utm5940]}
  timing:
    type: object
    additionalProperties: false
    properties:
      enabled: {type: boolean, default: true}
      matrices: {<<: *names, default: [poisson3Db, generated-fem, generated-3d]}
      ranks: {<<: *counts, default: [1, 2, 3, 4, 5, 6, 7, 8]}
      repeats: {<<: *count, default: 5}
      maxiter: {<<: *count, default: 500}
      samples: {<<: *count, default: 120}
      seconds: {<<: *positive, default: 6}
      async_progress: {type: boolean, default: false}
      weak_grid: {<<: *grid, default: [32, 32, 32]}
      weak_iterations: {<<: *count, default: 50}
  latency:
    type: object
    additionalProperties: false
    properties:
      enabled: {type: boolean, default: true}
      ranks: {<<: *counts, default: [1, 2]}
      products:
        type: array
        minItems: 1
        uniqueItems: true
        items: *positive
        default: [0.25, 0.5, 1, 1.5, 2, 4]
      samples: {<<: *count, default: 120}
      seconds: {<<: *positive, default: 25}
      rounds: {<<: *count, default: 8}
  model:
    type: object
    additionalProperties: false
    properties:
      network_latency_us: {<<: *positive, default: 2}
      rows: {<<: *count, default: 100000000}
      ranks_per_node: {<<: *count, default: 40}
      most_ranks: {<<: *count, default: 100000}
  cluster:
    type: object
    additionalProperties: false
    properties:
      partition: *word
      account: *word
      nodes: {<<: *counts, default: [1, 2, 3, 4, 5, 6, 7, 8]}
      ranks_per_node: {<<: *count, default: 1}
      launcher:
        type: string
        minLength: 1
        default: srun --ntasks={ranks} --ntasks-per-node={ranks_per_node} --cpus-per-task={cores_per_rank} --cpu-bind=cores --kill-on-bad-exit
      modules: {type: array, items: {type: string, pattern: '^\w[\w./@:+-]*$'}, default: []}
  studies:
    type: object
    additionalProperties: false
    properties:
      run: {type: array, uniqueItems: true, items: {enum: [replacement, protocol]}, default: []}
      replacement:
        type: object
        additionalProperties: false
        properties:
          matrices: {<<: *names, default: [sherman3, utm5940]}
          replace_every: {<<: *counts, default: [10, 25, 50, 96, 100, 200]}
          replace_until: {type: array, minItems: 1, uniqueItems: true, items: *until, default: [1001, 3000, 5000, null]}
          runs: {<<: *count, default: 3}
      replacement_sweep:
        type: object
        additionalProperties: false
        properties:
          matrices: {<<: *names, default: [sherman3, utm5940]}
          steps: {<<: *count, default: 10}
      protocol:
        type: object
        additionalProperties: false
        properties:
          matrices: {<<: *names, default: [bcsstk18]}
          rtol:
            type: array
            minItems: 1
            uniqueItems: true
            items: *tolerance
            default: [1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6, 1.0e-7, 1.0e-8]
          scaling: {type: array, minItems: 1, uniqueItems: true, items: *scaling, default: [none, left, right, symmetric]}
  survey:
    type: object
    additionalProperties: false
    properties:
      matrices: {<<: *matrices, type: [array, "null"], default: null}
      methods:
        <<: *methods
        default: [p-bicgsafe-auto, p-bicgsafe-auto-pipelined, idr, ssbicgsafe2, bcgs, bcgsl, tfqmr, gmres, lgmres]
      preconditioners:
        type: array
        minItems: 1
        uniqueItems: true
        items: *preconditioner
        default: [none, jacobi, ilu]
      products: {<<: *count, default: 10000}
      rtol: {<<: *tolerance, default: 1.0e-8}
      seed: {type: integer, minimum: 0, default: 0}
      seconds: *seconds
