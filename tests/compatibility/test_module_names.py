"""The modules of earlier releases can still be imported by the names that they had.

The names are those of `git ls-tree -r --name-only` at the releases c611433 and 61b0307. Never take one of the
library's away. The harness's list leaves out the internal modules that were since merged into others or deleted.
"""

import pytest

from mpi_support import launcher, run_python

LIBRARY = """
    _moved _version ahead api checks cli cli.solve cli.solve_files cli.solve_memory cli.solve_petsc
    cli.solve_progress cli.solve_ranks cli.solve_report cli.solve_scipy control control.best control.driver
    control.patience control.pipelining control.referee control.stopping control.system control.watch
    control.workspace driver engine engine.blocks engine.cache engine.calling engine.compiler engine.foreign
    engine.header engine.lanes engine.log engine.norms engine.packs engine.petsc engine.reductions
    engine.state engine.steps engine.sweeps engine.vectors engine.watcher errors files frontends
    frontends.functions frontends.ksp frontends.petsc frontends.petsc_checks frontends.petsc_copies
    frontends.petsc_preconditioner frontends.petsc_test frontends.scipy frontends.scipy_checks instruments
    instruments.delaying instruments.tracing io io.archive io.cells io.checks io.contents io.errors io.feed
    io.fortran io.grammar io.harwell_boeing io.matlab_tags io.matlab_v5 io.matlab_v73 io.matrix_market
    io.numerals io.numpy_files io.octave_text io.paths io.petsc_binary io.petsc_precision io.plain_text
    io.reading io.sniffing io.sources io.survey io.symmetry io.table io.text io.variables kernels
    kernels.compiler kernels.norms kernels.packs ksp launcher memory methods methods.base methods.bicgstab
    methods.breakdowns methods.coefficients methods.drift methods.flexible_bicgsafe methods.gpbicg
    methods.idr methods.p_bicgsafe methods.p_bicgsafe_auto methods.p_bicgsafe_rr methods.p_bicgstab
    methods.shadow methods.space methods.ssbicgsafe2 names operators operators.distributed operators.petsc
    operators.sparse pc preconditioners preconditioners.block_factors preconditioners.factors
    preconditioners.ilu preconditioners.jacobi preconditioners.ladder preconditioners.matching
    preconditioners.own preconditioners.threshold preconditioners.triangular
    preconditioners.triangular.blocks preconditioners.triangular.diagonals preconditioners.triangular.levels
    preconditioners.triangular.rows preconditioners.triangular.schedule preconditioning reductions result
    settings solver space stopping storage storage.blocks storage.conversion storage.csr storage.diagonals
    storage.ell storage.pattern storage.regrouping vectors
"""
LIBRARY += "checkpoints cycle kernels.polling kernels.sweeps pipelining record system watcher workspace"
"""These nine came and went between the two."""
HARNESS = """
    benchmarks benchmarks.common benchmarks.link benchmarks.link_network benchmarks.link_ranks
    benchmarks.link_table benchmarks.link_theory benchmarks.processes benchmarks.reader
    benchmarks.robustness benchmarks.speed cli cli.doctor cli.reproduce cli.setup config config.matrices
    config.methods config.names config.reading config.schema config.sets cost_model experiments
    experiments.bursts experiments.costs experiments.latency experiments.launch experiments.placement
    experiments.posing experiments.problem experiments.serial experiments.solve experiments.solvers
    experiments.solvers.failures experiments.solvers.on_petsc experiments.solvers.on_scipy
    experiments.solvers.ours experiments.solvers.petsc_preconditioners experiments.solvers.preconditioners
    experiments.solvers.users experiments.studies experiments.survey experiments.survey_cells
    experiments.timing figures figures.comparisons figures.histories figures.latency figures.payoff
    figures.phases figures.plate figures.scaling figures.style intervals jobs layout matrices
    matrices.collection matrices.condition matrices.download matrices.finite_elements matrices.formats
    matrices.formats.speed matrices.generate matrices.locate matrices.mirror matrices.prepare matrices.store
    matrices.supply methods outcomes plan plan.files plan.kept plan.leftovers plan.lock plan.matrices
    plan.requests plan.session plan.solves plan.summary plan.supply plan.survey plan.timings project
    provenance records report report.page stack stack.build stack.c_callers stack.cores stack.diagnosis
    stack.install stack.launching stack.network stack.packages stack.plan stack.probe stack.progress_thread
    stack.slurm stack.system sweeps systems tables tables.costs tables.histories tables.iterations
    tables.latency tables.markup tables.matrices tables.model tables.payoff tables.profiles tables.scaling
    tables.studies tables.summary tables.survey tables.table users_files verdicts verdicts.cells
    verdicts.claims verdicts.evidence verdicts.rules
"""
PROGRAM = """
import importlib, sys
for name in sys.argv[1:]:
    try:
        module = importlib.import_module(name)
    except ImportError as error:
        print(name, error)
    else:  # a second copy under the old name would have classes and state of its own
        files = {id(each): getattr(each, "__dict__", {}).get("__file__") for each in sys.modules.values()}
        assert list(files.values()).count(module.__file__) == 1, name
"""


@pytest.mark.parametrize(
    ("package", "names"), [("pbicgsafe", LIBRARY), ("pbicgsafe_bench", HARNESS)], ids=["library", "harness"]
)
def test_each_released_module_can_be_imported(package, names):
    """In a process of its own, as some of them start MPI."""
    launcher(1)  # skips without MPI
    finished = run_python(None, "-c", PROGRAM, *(f"{package}.{name}" for name in names.split()))
    assert (finished.returncode, finished.stdout) == (0, ""), finished.stderr
