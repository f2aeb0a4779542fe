"""One small workflow, run once from the config to the report, and then looked at from every side."""

import json
import re
import shutil
import subprocess
from collections import Counter
from datetime import datetime

import pytest
import scipy.io
from PIL import Image

from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.stack.cores import usable_cores
from workflow_support import Project, grid

AWKWARD = "é $(touch pwned) 'a' \"b\" 50% {x}_$y$ & <b>#1</script>|"
METHODS = ["p-bicgsafe", "ssbicgsafe2", "p-bicgsafe-rr", "p-bicgsafe-auto", "bcgs"]
TOO_MANY = 4096
TABLES = [
    *(
        "matrices",
        "costs",
        "phases",
        "iterations",
        "ensembles",
        "profiles",
        "scaling",
        "weak_scaling",
        "latency",
    ),
    *("payoff", "break_even", "summary"),
    *("hiding", "model", "model_ranges", "replacement_study", "protocol_study", "cell_verdicts", "verdicts"),
    *("replacement_sweep", "external", "left_out"),
]
FIGURES = "phases histories replacement residual_gap ensembles profiles scaling weak_scaling nodes latency payoff model"
FIGURES += " replacement_study"


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("it's a $folder")
    source = folder / "my {matrix} $HOME 'é'.mtx"
    with source.open("wb") as file:
        scipy.io.mmwrite(file, convection_diffusion([20, 20], 0.3))
    project = Project(
        folder,
        methods=["p-BiCGSafe", "ssBiCGSafe2", "p_bicgsafe_rr", "p-bicgsafe-auto", "petsc-bcgs"],
        matrices=[
            {"source": source.name, "name": AWKWARD, "maxiter": 200},
            "Ronis/xenon2",
            grid("generated-hard", 30, 30, peclet=0.01, maxiter=30, replace_every=7),
        ],
        ensemble={"size": 3, "budget": 5e5},
        timing={
            "ranks": [1, 2, TOO_MANY],
            "repeats": 2,
            "weak_grid": [6, 6, 6],
            "weak_iterations": 5,
            "samples": 9,
        },
        figures={"replacement": [{"matrix": "generated-hard", "m": 7}, {"matrix": "generated-hard", "m": 9}]},
        studies={
            "run": ["replacement", "protocol"],
            "replacement": {
                "matrices": [AWKWARD],
                "replace_every": [5, 10],
                "replace_until": [None],
                "runs": 1,
            },
            "replacement_sweep": {"matrices": ["generated-hard"], "steps": 3},
            "protocol": {"matrices": [AWKWARD], "scaling": ["none", "left"], "rtol": [1e-3, 1e-8]},
        },
    )
    project.output = project.run("--logger-pbicgsafe-full")
    return project


def test_iteration_table_has_a_row_for_each_matrix_and_method(project):
    table = project.table("iterations").set_index(["matrix", "method"])
    assert list(table.loc[AWKWARD].index) == METHODS
    assert set(table.loc[AWKWARD].status) == {"converged"}
    assert (table.loc[AWKWARD].true_residual <= 1e-8).all()
    assert set(table.loc["xenon2"].status) == {"unavailable"}
    assert table.loc[("xenon2", "ssbicgsafe2")].paper_iterations == 126
    assert set(table.loc["generated-hard"].status) == {"max_iterations"}
    assert table.loc["generated-hard"].flagged.all()


def test_replacement_period_is_set_per_matrix_and_per_panel(project):
    runs = "results/records/generated-hard/runs"
    assert project.record(f"{runs}/p-bicgsafe-rr.json")["refreshes"] == [7, 14, 21, 28]
    assert project.record(f"{runs}/p-bicgsafe-rr@9.json")["refreshes"] == [9, 18, 27]


def test_ensemble_size_follows_the_budget(project):
    runs = project.table("ensembles").groupby("matrix").runs.max()
    assert (runs[AWKWARD], runs["generated-hard"]) == (1, 3)


def test_terminal_ends_with_the_summary(project):
    ending = project.output.strip().splitlines()[-5:]
    assert ending[0] == "Had 0 of the paper's 12 matrices, and 2 more."
    assert "xenon2" in ending[1]
    assert "PBICGSAFE_MATRIX_PATH" in ending[2]
    assert f"{TOO_MANY} ranks were skipped" in ending[3]
    assert ending[-1] == f"Report: {project.folder / 'results/report.html'}"


def test_timings_ran_on_real_ranks(project):
    table = project.table("scaling")
    assert set(table.ranks) == {ranks for ranks in (1, 2) if ranks <= usable_cores()}
    assert set(table.nodes) == {1}
    assert set(table.matrix) == {AWKWARD}
    assert ((table.seconds_min <= table.seconds) & (table.seconds <= table.seconds_max)).all()
    weak = project.table("weak_scaling")
    assert set(weak.ranks) == set(table.ranks) and (weak.n == 216 * weak.ranks).all()


def test_ratios_are_paired_and_each_kind_of_number_is_marked(project):
    scaling = project.table("scaling").query("method != 'ssbicgsafe2'")
    assert scaling.ratio.notna().all() and scaling.iteration_ratio.notna().all()
    payoff = project.table("payoff")
    assert set(payoff.family) == {"part", "stencil"}
    assert set(payoff.query("latency == 0").kind) == {"measured"}
    assert set(payoff.query("latency > 0").kind) == {"emulated", "modelled"}
    for table in (scaling, payoff, project.table("latency").dropna(subset="ratio")):
        assert not table.empty
        assert ((table.finding == "faster") == (table.ratio_high < 1)).all()
        assert ((table.finding == "slower") == (table.ratio_low > 1)).all()
        assert table.processor.notna().all()


def test_a_ksp_is_named_where_it_cannot_take_part(project):
    ((name, studies, reason),) = project.table("left_out")[["name", "studies", "reason"]].to_numpy()
    assert name == "PETSc bcgs" and "the phases, the emulated latency, where pipelining pays" in studies
    for table in ("costs", "phases", "latency", "hiding", "payoff", "break_even", "model", "model_ranges"):
        assert f"PETSc bcgs is left out: {reason}" in project.text(f"results/{table}.md"), table
    assert "What could not take part in a study" in project.text("results/report.html")


def test_no_job_ran_beside_a_timing_job(project):
    running, overlaps, timed = {}, [], 0
    for started, number, finished in re.findall(
        r"^(?:local)?rule (\w+):(?s:.*?)jobid: (\d+)|^Finished jobid: (\d+)", project.output, re.M
    ):
        if finished:
            running.pop(finished, None)
            continue
        running[number] = started
        timed += started in ("time_scaling", "time_solutions", "sweep_latency")
        if len(running) > 1 and {"time_scaling", "time_solutions", "sweep_latency"} & set(running.values()):
            overlaps.append(dict(running))
    assert timed >= 5
    assert not overlaps


def test_every_table_and_figure_is_written_with_its_provenance(project):
    checksum = project.table("matrices").matrix_sha256[0]
    for name in TABLES:
        assert set(project.table(name).format_version) == {1}, name
        assert all((project.folder / f"results/{name}.{ending}").stat().st_size for ending in ("md", "tex"))
        meta = project.record(f"results/{name}.meta.json")
        assert datetime.fromisoformat(meta["written"])
        assert meta["sources"], name
        assert all(source["versions"]["numpy"] and source["hardware"]["cores"] for source in meta["sources"])
    assert checksum in json.dumps(project.record("results/iterations.meta.json")["sources"])
    for name in [*FIGURES.split(), "histories/generated-hard"]:
        assert (project.folder / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        with Image.open(project.folder / f"figures/{name}.png") as image:
            assert not image.info["Description"].startswith("Nothing to show"), name
            assert json.loads(image.info["Comment"])["sources"]


def test_studies_agree_with_the_single_runs(project):
    single = project.table("iterations").set_index(["matrix", "method"]).iterations[AWKWARD]
    study = project.table("protocol_study").set_index(["scaling", "rtol"])
    assert study.ssbicgsafe2["none", 1e-8] == single["ssbicgsafe2"] > study.ssbicgsafe2["none", 1e-3]
    assert list(project.table("replacement_study").m) == [5, 10]


def test_the_sweep_of_the_limit_on_replacement_is_even_and_has_the_ensembles_runs(project):
    sweep = project.table("replacement_sweep")
    assert list(sweep.M.fillna(-1)) == [0, 10, 20, 30, -1]
    assert set(zip(sweep.m, sweep.runs, strict=True)) == {(7, 3)}
    folder = "results/records/generated-hard"
    swept = project.record(f"{folder}/studies/replacement_sweep.json")["runs"]
    ensemble = project.record(f"{folder}/ensembles/p-bicgsafe-rr.json")["runs"]
    assert [run["true_residual"] for run in swept[-2:]] == [run["true_residual"] for run in ensemble]


def test_no_claim_about_the_papers_matrices_is_judged_without_them(project):
    verdicts = project.table("verdicts").set_index("id").verdict
    assert verdicts.pop("cost_table") == "reproduced"
    assert set(verdicts) == {"not tested"}
    table = project.table("verdicts")
    assert (
        table.source.str.fullmatch(r"Table (3\.1|5\.[12])|Figure 5\.[123]").all()
        and table.clause.notna().all()
    )
    assert all(0 < len(reason.split()) < 20 for reason in table.reason[table.verdict == "not tested"])


def test_no_shell_read_the_name(project):
    assert not list(project.folder.rglob("pwned"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_tables_compile(project, tmp_path):
    body = "".join((project.folder / f"results/{name}.tex").read_text() + r"\clearpage" for name in TABLES)
    document = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}" + f"\n{body}" + r"\end{document}"
    )
    (tmp_path / "all.tex").write_text(document)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-2000:]


def test_second_run_does_nothing(project):
    output = project.run()
    assert "Nothing to be done" in output
    assert len(output.splitlines()) < 10
    assert "Had 0 of the paper's 12" in output


def test_a_setting_reruns_only_what_depends_on_it(project):
    planned = project.planned("--config", "replace_every=11")
    solves = {path for path in planned if "/runs/" in path or "/ensembles/" in path}
    assert [path.rsplit("/", 1)[1] for path in solves] == ["p-bicgsafe-rr.json"]
    planned = project.planned("--config", "model={rows: 1000}")
    assert planned == {"results/records/timings.index.json", "results/report.html"}


def test_a_job_makes_only_those_tables_again_that_a_setting_changes(project):
    def written():
        return {
            path.name: path.stat().st_mtime_ns
            for path in project.folder.glob("*/*")
            if path.suffix in (".csv", ".png")
        }

    before = written()
    project.run("--config", "model={rows: 1000}")
    assert {name for name, time in written().items() if time != before[name]} == {
        "model.csv",
        "model_ranges.csv",
        "model.png",
    }
    assert "Report: " in project.run(
        "results/iterations.csv", "figures/model.png", "--config", "model={rows: 1000}"
    )


def test_small_matrices_take_few_jobs(project):
    jobs = Counter(re.findall(r"^(?:local)?rule (\w+):", project.output, re.M))
    assert (jobs["solve_system"], jobs["solve_ensemble"], jobs["tabulate_and_plot"]) == (2, 1, 3)
    assert not jobs["tabulate"] + jobs["plot"]


def test_a_dry_run_shows_the_solves_of_prepared_matrices_beside_a_new_one(project):
    matrices = json.dumps([grid("generated-hard", 30, 30, peclet=0.01), grid("generated-new", 4, 4)])
    planned = project.planned(
        "--config",
        f"matrices={matrices}",
        "studies={replacement: {matrices: []}, replacement_sweep: {matrices: []}, protocol: {matrices: []}}",
    )
    assert "results/records/generated-hard/runs/ssbicgsafe2.json" in planned
    assert "matrices/prepared/generated-new/matrix.json" in planned


def test_snakemakes_lint_and_report_work(project):
    lints = re.findall(r"^ +\* (.*):", project.run("--lint", fails=True), re.M)
    assert set(lints) == {
        "Specify a conda environment or container for each rule."
    }  # all use Snakemake's own
    project.run("--report", "snakemake.html")
    assert "iterations.csv" in (project.folder / "snakemake.html").read_text()


@pytest.mark.parametrize("width", [1280, 375])
def test_report_works_offline_in_chromium(project, browser, tmp_path, width):
    alone = shutil.copy(project.folder / "results/report.html", tmp_path / "report.html")
    page, errors, requests = browser.new_page(viewport={"width": width, "height": 900}, offline=True), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(alone.as_uri())
    headings = page.locator("h2").all_inner_texts()
    assert (headings[0], headings[-1]) == ("Summary", "Provenance")
    assert page.locator("figure").count() == page.locator("figure > figcaption").count() > 12
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("#matrix option").first.text_content() == AWKWARD

    page.select_option("#matrix", label="generated-hard")
    assert page.evaluate("plot.data.map((curve) => curve.y.length)") == [31] * len(METHODS)
    page.locator("#plot .legendtoggle").first.click()
    page.wait_for_function("plot.data[0].visible === 'legendonly'")
    page.locator("#plot .nsewdrag").scroll_into_view_if_needed()
    box = page.locator("#plot .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + box["height"] / 4)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=4)
    page.mouse.up()
    page.wait_for_function("plot.layout.xaxis.range[1] < 20")
    assert not errors
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [alone.as_uri()]
