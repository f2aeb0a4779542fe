"""The sections of the report, and the tables and figures in each. A name with no ending is a table."""

from typing import NamedTuple


class Section(NamedTuple):
    title: str
    lead: str
    """What a reader needs to know first."""
    shown: tuple[str, ...]
    folded: tuple[str, ...] = ()
    """Those that open on request."""
    source: str = ""
    """The paper's table or figure, of which the first that is shown is our counterpart. Its claims are judged here."""


OPENING_FIGURE = "agreement.png"
EACH_HISTORY = "each history"
"""It stands for the interactive plot, and the figure of each matrix."""

THE_PAPER = (
    Section(
        "the phases of an iteration",
        "The paper draws where each method waits for a global reduction, and which products can hide that wait. "
        "The verdict on Table 3.1 covers the numbers of reductions, and how many of them are hidden.",
        ("phases.png",),
        ("phases",),
        "Figure 3.1",
    ),
    Section(
        "the cost of an iteration",
        "The paper counts each method's products, inner products, reductions and vectors.",
        ("costs",),
        source="Table 3.1",
    ),
    Section(
        "the matrices",
        "The paper's twelve matrices are from the SuiteSparse Matrix Collection. A matrix whose name begins with "
        "“generated” is a model problem of ours. It is not in the paper, and counts towards no verdict.",
        ("matrices",),
        source="Table 5.1",
    ),
    Section(
        "residual histories",
        "The paper plots the residuals of its four methods, with no preconditioner and b = A·1. Its claims are about "
        "the six matrices of its figure, of which its text names only epb3, poisson3Db and tmt_unsym. We test them "
        "on all that we have.",
        ("histories.png",),
        ("early_agreement", "smoothness"),
        "Figure 5.1",
    ),
    Section(
        "iteration counts",
        "The paper gives one run of each method on each matrix. Rounding alone moves such a count by 10 to 30 %, and "
        "can decide whether a method converges. So we repeat each solve with right-hand sides that differ in the last "
        "bit, and ask how likely the paper's run is among ours.",
        ("cell_verdicts", "misses", "external"),
        ("iterations", "protocol_study"),
        "Table 5.2",
    ),
    Section(
        "residual replacement",
        "p-BiCGSafe-rr recomputes its residual every m iterations, but only before iteration M. The paper reports that "
        "this rescues two matrices on which p-BiCGSafe fails. It gives m, and no M. The first figure shows one "
        "value of M, and the second shows how many runs converge at each M.",
        ("replacement.png", "replacement_study.png"),
        ("replacement_sweep", "replacement_study"),
        "Figure 5.2",
    ),
    Section(
        "time on several nodes",
        "This is the paper's central claim: on a cluster, hiding the reduction saves more time than the longer "
        "iteration costs.",
        ("nodes.png",),
        source="Figure 5.3",
    ),
)

LATENCY = Section(
    "When pipelining pays, under emulated latency",
    "On one machine a reduction takes almost no time, so there is nothing to hide. Here each reduction is held back, "
    "as a network would hold it, and the methods are timed in turn.",
    ("latency.png", "payoff.png", "break_even"),
    ("hiding", "payoff", "latency"),
)
_MODEL = Section(
    "A model of many nodes",
    "These times are modelled and not measured. The model takes the costs of an iteration that were measured here, "
    "and adds the latency of an assumed network.",
    ("model.png",),
    ("model_ranges", "model"),
)
_SCALING = Section(
    "Time on several ranks",
    "A rank is one MPI process. In strong scaling, more ranks share the same matrix.",
    ("scaling.png",),
    ("scaling", "weak_scaling.png", "weak_scaling"),
)
_LEFT_OUT = Section("What was left out", "", ("left_out",))
BEYOND_THE_PAPER = (
    Section(
        "Our own method, p-BiCGSafe-auto",
        "p-BiCGSafe fails where rounding makes its auxiliary vectors drift. p-BiCGSafe-auto recomputes them when they "
        "have drifted, and leaves the residual alone. It is this project's method, and is not in the paper. The "
        "section “All methods on all matrices” says how often it converges.",
        ("own_method.png",),
        ("residual_gap.png",),
    ),
    LATENCY,
    _MODEL,
    Section(
        "All methods on all matrices",
        "This adds the methods that the paper does not compare, and any matrices that are generated or your own.",
        ("profiles.png", EACH_HISTORY),
        ("summary", "ensembles.png", "ensembles", "profiles"),
    ),
    _SCALING,
    _LEFT_OUT,
)

YOUR_MATRICES = (
    Section("Summary", "", ("summary", "profiles.png"), ("profiles",)),
    Section(
        "Convergence",
        "The table has one run of each method. Rounding alone moves such a count by 10 to 30 %, so each solve is also "
        "repeated with right-hand sides that differ in the last bit.",
        ("iterations", "histories.png", "ensembles.png", EACH_HISTORY),
        ("ensembles",),
    ),
    Section("The matrices", "", ("matrices",)),
    Section(
        "The cost of an iteration",
        "The harness counts what each method does in an iteration, and notes which products run during a reduction.",
        ("costs", "phases.png"),
        ("phases",),
    ),
    _SCALING,
    LATENCY._replace(shown=("hiding", *LATENCY.shown), folded=("payoff", "latency")),
    _MODEL,
    Section(
        "Other settings",
        "",
        ("replacement_study.png",),
        ("replacement_sweep", "replacement_study", "protocol_study"),
    ),
    _LEFT_OUT,
)

TIMED = {"nodes.png", *_SCALING.shown, *_SCALING.folded} - {"scaling"}
"""The verdicts read the table of scaling even if it is empty."""
EMULATED = {*LATENCY.shown, *LATENCY.folded, *_MODEL.shown, *_MODEL.folded}


def reported(is_timed: bool, has_latency: bool, studies_m: bool) -> set[str]:
    """The tables and figures that a report reads. `studies_m` says whether other periods m are to be tried."""
    sections = *THE_PAPER, *BEYOND_THE_PAPER, *YOUR_MATRICES
    names = {"reference", OPENING_FIGURE, *(name for each in sections for name in each.shown + each.folded)}
    for is_wanted, those in ((is_timed, TIMED), (has_latency, EMULATED), (studies_m, {"replacement_study"})):
        names -= set() if is_wanted else those
    return names - {EACH_HISTORY} | {"verdicts", "changes"}
