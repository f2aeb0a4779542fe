"""Whatever stops a solve becomes an `Obstacle`, which costs only that cell."""

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator

from pbicgsafe.errors import NotFinite, UnfitPreconditioner, UserError
from pbicgsafe.launcher import launched_ranks
from pbicgsafe_bench.experiments.solvers.trial import Trial
from pbicgsafe_bench.jobs.task import Obstacle
from pbicgsafe_bench.terms.methods import OURS, label, users_code
from pbicgsafe_bench.terms.outcomes import ERROR, NO_PRECONDITIONER
from pbicgsafe_bench.terms.text import last_line


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """A user's code may change the working folder and the output streams, or fork a child that is no worker."""
    sys.dont_write_bytecode = True  # Python would miss an edit within a second that keeps a file's size
    worker, status = os.getpid(), 0
    try:
        with (
            contextlib.chdir("."),
            contextlib.redirect_stdout(sys.stdout),
            contextlib.redirect_stderr(sys.stderr),
        ):
            yield
    except BaseException as error:
        exits = [each for each in (error, error.__cause__, error.__context__) if isinstance(each, SystemExit)]
        code = exits[0].code if exits else 1
        status = code if isinstance(code, int) else int(bool(code))
        raise
    finally:
        if os.getpid() != worker:
            with contextlib.suppress(Exception):
                sys.stdout.flush()
            os._exit(status)


@contextlib.contextmanager
def explained(trial: Trial) -> Iterator[None]:
    subject, is_users = trial.problem.subject, users_code(trial.solver, trial.preconditioner)
    try:
        with _contained() if is_users else contextlib.nullcontext():
            yield
    except UnfitPreconditioner as error:  # one that is over its budget is a MemoryError too
        raise Obstacle(subject, str(error), status=NO_PRECONDITIONER) from None
    except (Obstacle, MemoryError, KeyboardInterrupt):
        raise
    except NotFinite as error:
        raise Obstacle(subject, str(error)) from None
    except UserError as error:
        raise Obstacle(subject, str(error), status=ERROR) from None
    except BaseException as error:
        if trial.solver["library"] == OURS and trial.preconditioner["library"] in (None, OURS):
            raise  # a fault of ours must not pass for a result
        traceback.print_exc()
        cause = f"{label(trial.method)} cannot run: {last_line(error)}"
        if is_users and launched_ranks() > 1:  # the others may be waiting for this rank
            raise UserError(cause) from None
        mistake = not is_users and bool(trial.solver["options"] or trial.preconditioner["options"])
        raise Obstacle(subject, cause, mistake, ERROR) from None
