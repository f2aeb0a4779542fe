import numpy as np
import pandas as pd
import pytest

from pbicgsafe_bench.figures import histories, scaling
from pbicgsafe_bench.figures.style import new_figure
from pbicgsafe_bench.jobs.task import Task


def test_a_long_history_keeps_its_one_peak_and_its_cross_is_explained():
    residuals = np.where(np.arange(5000) == 1234, 1000.0, 2.0)
    data = pd.DataFrame({"run": 0, "iteration": range(5000), "residual": residuals})
    run = {"run": 0, "method": "bicgstab", "status": "breakdown_rho", "preconditioner": None}
    axes = new_figure(4, 3).subplots()
    histories._panel(axes, data, {"system": "", "posed": {}, "rtol": 1e-8}, [run], "A")
    assert max(max(line.get_ydata(), default=0) for line in axes.lines) == 1000
    assert "broke down or diverged" in axes.get_legend_handles_labels()[1]


@pytest.mark.parametrize("high", [np.inf, np.nan])
def test_an_interval_with_no_ends_spans_the_axes_and_has_no_point(high):
    ends = {"": 1.0, "_low": 0.0, "_high": high}  # a table's file has a blank for infinity
    row = {name + end: value for name in ("ratio", "iteration_ratio") for end, value in ends.items()}
    row |= {"site": "local", "ranks": 2, "method": "p-bicgsafe", "over": "ssbicgsafe2"}
    axes = new_figure(4, 3).subplots()
    scaling._ratios(axes, pd.DataFrame([row]))
    handles, labels = axes.get_legend_handles_labels()
    assert labels == ["interval with no ends"] * 2 and not axes.containers
    assert all(np.ptp(line.get_ydata()) > 0.9 for line in handles)


def history(**lengths):
    """The data and the notes of a matrix, on which each method converges in so many iterations."""
    runs = [
        {"run": number, "method": method.replace("_", "-"), "iterations": count, "m": 100, "main": True}
        | {
            "status": "converged",
            "true_residual": 1e-9,
            "preconditioner": "ilu" if method == "gmres" else None,
        }
        for number, (method, count) in enumerate(lengths.items())
    ]
    points = [(run["run"], i, 0.9**i) for run in runs for i in range(run["iterations"] + 1)]
    notes = {"matrix": "A", "rtol": 1e-8, "runs": runs, "system": "jacobi preconditioner"}
    notes["posed"] = {"rhs": "ones", "preconditioner": "jacobi", "scaling": "none"}
    return pd.DataFrame(points, columns=["run", "iteration", "residual"]), notes


def drawn(figure, found, monkeypatch, paper_name=None):
    """For each panel, the names of its methods."""
    monkeypatch.setattr(histories.table, "histories", lambda task: [found])
    task = Task({"panels": [{"matrix": "A", "m": 100}]}, [], [])
    task.sources = [{"kind": "matrix", "available": True, "origin": "file", "paper_name": paper_name}]
    return {axes: axes.get_legend_handles_labels()[1][:-1] for axes in figure(task).figure.axes}


@pytest.mark.parametrize("figure", [histories.history, histories.histories])
def test_a_short_history_has_axes_of_its_own_and_its_true_preconditioner(figure, monkeypatch):
    panels = drawn(figure, history(bicgstab=900, gmres=12, gpbicg=700), monkeypatch)
    assert list(panels.values()) == [["BiCGStab", "GPBi-CG"], ["PETSc gmres, with ilu"]]
    long, short = panels
    assert short.get_xlim()[1] < 15 and "jacobi" in long.get_title() and "jacobi" not in short.get_title()


def test_the_papers_figures_show_the_papers_methods(monkeypatch):
    found = history(p_bicgsafe=9, ssbicgsafe2=9, p_bicgsafe_rr=9, gpbicg=9, p_bicgsafe_auto=9)
    pair, rr, own = ["p-BiCGSafe", "ssBiCGSafe2"], "p-BiCGSafe-rr", "p-BiCGSafe-auto (this project)"
    for figure, paper_name, names in (
        (histories.histories, "epb3", pair),
        (histories.histories, None, [*pair, rr, "GPBi-CG", own]),
        (histories.replacement, "epb3", [*pair, rr]),
        (histories.own_method, "epb3", [*pair, rr, own]),
    ):
        assert list(drawn(figure, found, monkeypatch, paper_name).values()) == [names]
