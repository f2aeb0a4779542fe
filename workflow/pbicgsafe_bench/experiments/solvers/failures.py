"""Whatever stops a solve becomes an `Obstacle`, which costs only that cell."""

import contextlib
import sys
import traceback
from collections.abc import Iterator

from pbicgsafe.errors import NotFinite, UnfitPreconditioner, UserError, petsc_cause
from pbicgsafe.launcher import launched_ranks
from pbicgsafe_bench.experiments.solvers.trial import Trial
from pbicgsafe_bench.jobs import supervision
from pbicgsafe_bench.jobs.task import Obstacle
from pbicgsafe_bench.terms.methods import OURS, has_users_code, label
from pbicgsafe_bench.terms.outcomes import ERROR, NO_PRECONDITIONER


def last_line(error: BaseException) -> str:
    """Of the exception that began it, as PETSc wraps those of a Python KSP in its own."""
    while type(error).__module__.startswith("petsc4py"):
        if not (inner := error.__cause__ or error.__context__):
            return petsc_cause(error)
        error = inner
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")[:300]


@contextlib.contextmanager
def explained(trial: Trial) -> Iterator[None]:
    subject, is_users = trial.problem.subject, has_users_code(trial.solver, trial.preconditioner)
    sys.dont_write_bytecode |= is_users  # Python would miss an edit within a second that keeps a file's size
    try:
        yield
    except (Obstacle, MemoryError):
        raise
    except UnfitPreconditioner as error:
        raise Obstacle(subject, str(error), status=NO_PRECONDITIONER) from None
    except NotFinite as error:
        raise Obstacle(subject, str(error)) from None
    except UserError as error:
        raise Obstacle(subject, str(error), status=ERROR) from None
    except (Exception, SystemExit) as error:
        if trial.solver["library"] == OURS and trial.preconditioner["library"] in (None, OURS):
            raise  # a fault of ours must not pass for a result
        traceback.print_exc()
        cause = f"{label(trial.method)} cannot run: {last_line(error)}"
        if is_users and launched_ranks() > 1:  # the others may be waiting for this rank
            supervision.give_up(cause)
        mistake = not is_users and bool(trial.solver["options"] or trial.preconditioner["options"])
        raise Obstacle(subject, cause, mistake, ERROR) from None
