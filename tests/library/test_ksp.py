"""`pbicgsafe.KSP`, selected by options alone, on real ranks."""

import re
from dataclasses import dataclass

import pytest
from numpy.testing import assert_allclose

from library.on_ranks import PROGRAMS, checks_of, outcome
from mpi_support import run_python
from pbicgsafe import METHODS

pytestmark = pytest.mark.ranks
B_NORM = 16
PCS = ("jacobi", "bjacobi", "asm", "gamg")
CASES = {
    "default": "ksp_view",
    "rtol": "ksp_rtol=1e-11",
    "atol": "ksp_rtol=1e-30 ksp_atol=1e-3",
    "divtol": "ksp_divtol=1.5",
    "limit": "ksp_max_it=3",
    "least": "ksp_rtol=0.99 ksp_min_it=30",
    "skip": "ksp_max_it=4 ksp_convergence_test=skip",
    "guess": "ksp_initial_guess_nonzero ksp_monitor",
    "monitor": "ksp_monitor",
    "true": "ksp_monitor_true_residual pc_type=jacobi ksp_view_final_residual",
    "own": "ksp_view ksp_pbicgsafe_method=p-BiCGSafe-rr ksp_pbicgsafe_replace_every=5 "
    "ksp_pbicgsafe_replace_until=12 ksp_pbicgsafe_safeguards=false ksp_pbicgsafe_product=petsc",
    **{
        f"{pc}{name}": f"ksp_pbicgsafe_method={name} pc_type={pc} ksp_rtol=1e-8 ksp_view"
        for pc in PCS
        for name in METHODS
    },
}


@dataclass
class Solve:
    text: str
    reason: str
    iterations: int
    residual: float

    def numbers(self, before):
        return [float(number) for number in re.findall(rf"{before} (\S+)", self.text)]


@pytest.fixture(scope="module", params=[1, 2])
def solves(request):
    words = ["-prefixes", ",".join(CASES), "-options_left"]
    for prefix, text in CASES.items():
        ours = "ksp_type=python ksp_python_type=pbicgsafe.KSP ksp_converged_reason pc_type=none"
        words += [word for option in f"{ours} {text}".split() for word in f"-{prefix}_{option}".split("=")]
    finished = run_python(request.param, PROGRAMS / "plain_program.py", *words)
    assert finished.returncode == 0, finished.stderr
    assert "There are no unused options" in finished.stdout
    found = {}
    for section in finished.stdout.split("== ")[1:]:
        reason = re.search(r"solve (?:converged|did not converge) due to (\w+)", section)[1]
        iterations, residual = re.search(r"iterations (\d+) residual (\S+)", section).groups()
        found[section.split()[0]] = Solve(section, reason, int(iterations), float(residual))
    return found


def test_the_program_is_unmodified():
    assert "pbicgsafe" not in (PROGRAMS / "plain_program.py").read_text()


def test_tolerances(solves):
    assert solves["default"].reason == solves["rtol"].reason == "CONVERGED_RTOL"
    assert solves["rtol"].residual <= 1e-11 * B_NORM < solves["default"].residual <= 1e-5 * B_NORM
    assert solves["atol"].reason == "CONVERGED_ATOL" and 1e-7 < solves["atol"].residual <= 1e-3


def test_limits(solves):
    assert solves["divtol"].reason == "DIVERGED_DTOL" and solves["divtol"].residual <= B_NORM
    assert (solves["limit"].reason, solves["limit"].iterations) == ("DIVERGED_ITS", 3)
    assert (solves["skip"].reason, solves["skip"].iterations) == ("CONVERGED_ITS", 4)
    assert solves["least"].reason == "CONVERGED_RTOL" and solves["least"].iterations >= 30


def test_monitor(solves):
    solve = solves["monitor"]
    assert re.findall(r"(\d+) KSP Residual norm", solve.text) == list(map(str, range(solve.iterations + 1)))
    norms = solve.numbers("KSP Residual norm")
    assert (norms[0], norms[-1]) == (B_NORM, pytest.approx(solve.residual, rel=1e-4))


def test_monitor_of_the_true_residual(solves):
    solve = solves["true"]
    true = solve.numbers("true resid norm")
    assert len(true) == solve.iterations + 1
    assert_allclose(true, solve.numbers("unpreconditioned resid norm"), rtol=1e-4)
    assert solve.numbers("final norm of residual") == [pytest.approx(solve.residual, rel=1e-4)]


def test_nonzero_guess(solves):
    solve = solves["guess"]
    assert solve.numbers("KSP Residual norm")[0] != B_NORM
    assert solve.reason == "CONVERGED_RTOL" and solve.residual <= 1e-5 * B_NORM


def test_view(solves):
    for line in (
        "method: p-bicgsafe-auto",
        "safeguards: on",
        "right preconditioning",
        "UNPRECONDITIONED norm",
    ):
        assert solves["default"].text.lower().count(line.lower()) == 1
    for line in ("method: p-bicgsafe-rr", "safeguards: off", "m: 5, M: 12", "products (petsc)"):
        assert line in solves["own"].text


@pytest.mark.parametrize("pc", PCS)
def test_preconditioners(solves, pc, method):
    solve = solves[f"{pc}{method}"]
    assert f"method: {method}\n" in solve.text and f"type: {pc}" in solve.text
    assert solve.reason == "CONVERGED_RTOL" and solve.residual <= 1e-8 * B_NORM
    if "safe" in method:
        assert int(re.search(r"(\d+) reductions", solve.text)[1]) <= solve.iterations + 6


@pytest.mark.parametrize("check", checks_of("ksp_checks.py"))
@pytest.mark.parametrize("ranks", [1, 2])
def test_on_ranks(ranks, check):
    outcome("ksp_checks.py", ranks, check)


@pytest.mark.parametrize("check", checks_of("embedding_checks.py"))
@pytest.mark.parametrize("ranks", [1, 2])
def test_inside_other_code(ranks, check):
    outcome("embedding_checks.py", ranks, check)
