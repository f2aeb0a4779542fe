"""Getting matrices into the workflow, doing without them, and going on after an interruption."""

import os
import signal
import time

import numpy as np
import psutil
import scipy.io

import mirror
from pbicgsafe_bench.matrices.generate import convection_diffusion
from workflow_support import Project, grid

ITERATIONS = "results/iterations.csv"
A = convection_diffusion([9, 9], 0.2)


def statuses(project):
    return project.table("iterations").groupby("matrix").status.first().to_dict()


def test_a_failed_download_is_tried_again_by_the_next_run(tmp_path):
    files = {"/files/ssstats.csv": mirror.index(("Lab", "flow", 81, 81, A.nnz))}
    with mirror.serve(files) as server:
        project = Project(tmp_path, matrices=["flow"], methods=["p-bicgsafe"], mirror=server.url)
        project.environment["PBICGSAFE_OFFLINE"] = ""
        assert "HTTP 404" in project.run(ITERATIONS)
        assert statuses(project) == {"flow": "unavailable"}
        files["/MM/Lab/flow.tar.gz"] = mirror.archive("flow", A)
        project.run("fetch")
    assert project.record("matrices/prepared/flow/matrix.json")["available"]
    assert not (tmp_path / "results/records/flow").exists()
    project.environment["PBICGSAFE_OFFLINE"] = "1"
    project.run(ITERATIONS)
    assert statuses(project) == {"flow": "converged"}


def test_with_no_network_the_mirror_is_asked_once_and_a_second_run_does_nothing(tmp_path):
    with mirror.refusing() as url:
        project = Project(tmp_path, matrices=["xenon2", "sme3Dc", "Lab/other"], mirror=url)
        project.environment["PBICGSAFE_OFFLINE"] = ""
        assert f"xenon2, sme3Dc, other (not found here, and cannot reach {url}" in project.run(ITERATIONS)
        assert "Nothing to be done" in project.run(ITERATIONS)
        assert "require_all is set" in project.run("fetch", "--config", "require_all=true", fails=True)


def test_a_supplied_matrix_is_checked_and_only_its_own_jobs_run(tmp_path):
    project = Project(
        tmp_path, matrices=["xenon2", "Lab/flow", grid("generated-a", 5, 5)], methods=["bicgstab"]
    )
    project.run(ITERATIONS)
    untouched = tmp_path / "results/records/generated-a/runs/bicgstab.json"
    written = untouched.stat().st_mtime_ns
    (tmp_path / "elsewhere").mkdir()
    for name in ("xenon2", "flow"):
        scipy.io.mmwrite(tmp_path / f"elsewhere/{name}.mtx", A)
    project.environment["PBICGSAFE_MATRIX_PATH"] = "elsewhere"
    project.configure(matrices=[*project.config["matrices"], grid("b", 6, 6)])
    assert "but Ronis/xenon2 has N = 157464" in project.run(ITERATIONS)
    expected = {
        "xenon2": "unavailable",
        "flow": "converged",
        "generated-a": "converged",
        "generated-b": "converged",
    }
    assert statuses(project) == expected
    assert untouched.stat().st_mtime_ns == written


def test_each_right_hand_side_and_scaling_gives_the_system_that_it_names(tmp_path):
    scaled = A.multiply(np.linspace(1, 50, 81)[:, None]).tocsr()
    own, other, diagonal = np.cos(np.arange(81)), np.arange(81.0), scaled.diagonal()
    (tmp_path / "flow.tar.gz").write_bytes(mirror.archive("flow", scaled, own))
    np.savetxt(tmp_path / "b.txt", other)
    dense, ones, root = scaled.toarray(), scaled @ np.ones(81), np.sqrt(diagonal)
    cases = {
        "own": ({"rhs": "own", "scaling": "left"}, dense / diagonal[:, None], own / diagonal),
        "file": ({"rhs": "b.txt", "scaling": "symmetric"}, dense / np.outer(root, root), other / root),
        "random": ({"rhs": "random", "seed": 7}, dense, np.random.default_rng(7).standard_normal(81)),
        "right": ({"scaling": "right"}, dense / diagonal, ones),
        "jacobi": ({"preconditioner": "jacobi"}, dense / diagonal, ones),
        "ours": ({"preconditioner": "own-jacobi"}, dense / diagonal, ones),
    }
    matrices = [{"source": "flow.tar.gz", "name": name, **case[0]} for name, case in cases.items()]
    runs = Project(tmp_path, matrices=matrices, methods=["bicgstab"]).solve()
    for name, (_, operator, b) in cases.items():
        t = b - (b @ b) / (b @ operator @ b) * (operator @ b)
        At = operator @ t
        first = np.linalg.norm(t - (At @ t) / (At @ At) * At) / np.linalg.norm(b)
        found = runs[name, "bicgstab"]["residuals"][1]
        assert abs(found / first - 1) < 1e-5, name


def test_mistakes_stop_the_run_with_one_clear_message(tmp_path):
    project = Project(tmp_path, matrices=[grid("generated-a", 5, 5)], rtoll=1e-6)
    output = project.run(fails=True)
    assert "unknown key 'rtoll'. Did you mean 'rtol'?" in output
    assert "Traceback" not in output
    (tmp_path / "cut.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1.0\n0 2 1.0\n"
    )
    output = Project(tmp_path, matrices=["cut.mtx"]).run("fetch", fails=True)
    assert "cut.mtx, line 4" in output.splitlines()[-1]
    assert "Traceback" not in output


def test_a_killed_run_goes_on_to_the_same_tables(tmp_path):
    config = {"matrices": [grid("generated-a", 24, 24, peclet=2, flow="rotating")], "ensemble": {"size": 3}}
    calm, killed = Project(tmp_path / "calm", **config), Project(tmp_path / "killed", **config)
    targets = (ITERATIONS, "results/ensembles.csv")
    calm.run(*targets)
    for moment in ("logs/prepare_matrix/*.log", "results/records/*/*/p-bicgsafe.json"):
        with killed.start(*targets, start_new_session=True) as process:
            while not list(killed.folder.glob(moment)):
                assert process.poll() is None
                time.sleep(0.01)
            jobs = psutil.Process(process.pid).children(recursive=True)
            os.killpg(process.pid, signal.SIGKILL)
            psutil.wait_procs(jobs, timeout=1)
        assert not (killed.folder / targets[1]).exists()
    killed.run(*targets)
    for target in targets:
        assert (killed.folder / target).read_text() == (calm.folder / target).read_text()


def test_a_prepared_matrix_outlives_its_file(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    scipy.io.mmwrite(source := tmp_path / "elsewhere/flow.mtx", A)
    project = Project(tmp_path, matrices=["Lab/flow"])
    project.environment["PBICGSAFE_MATRIX_PATH"] = "elsewhere"
    project.run("fetch")
    source.unlink()
    project.run("fetch", "--forcerun", "prepare_matrix")
    assert project.record("matrices/prepared/flow/matrix.json")["n"] == 81


def test_a_new_matrix_reaches_a_table_that_exists(tmp_path):
    project = Project(tmp_path, matrices=[grid("generated-a", 5)], methods=["bicgstab"])
    project.run(ITERATIONS)
    project.configure(matrices=[grid("generated-a", 5), grid("generated-b", 6)])
    project.run(ITERATIONS)
    assert statuses(project) == {"generated-a": "converged", "generated-b": "converged"}


def test_a_peer_gets_its_real_result(tmp_path):
    matrices = [
        grid("generated-a", 9, 9, preconditioner="ilu"),
        grid("generated-exact", 9, preconditioner="ilu"),
    ]
    runs = Project(tmp_path, matrices=matrices, methods=["bcgsl", "scipy-bicgstab"]).solve()
    assert [run["status"] for run in runs.values()] == ["converged"] * 4
    assert runs["generated-exact", "scipy-bicgstab"]["iterations"] == 1  # it ends at its half step


def test_a_peer_that_raises_or_has_no_history_costs_only_its_cell(tmp_path):
    scipy.io.mmwrite(tmp_path / "huge.mtx", 1e200 * A)
    project = Project(
        tmp_path, matrices=[{"source": "huge.mtx", "preconditioner": "sor"}], methods=["scipy-qmr", "bicg"]
    )
    project.run(ITERATIONS, "figures/histories.png")
    assert len(project.table("iterations")) == 2


def test_a_folder_that_cannot_be_written_is_refused_in_one_line(tmp_path):
    project = Project(tmp_path, matrices=[grid("generated-a", 5)])
    (tmp_path / "results").symlink_to("/proc")  # not even root can write there
    with project.start() as process:
        lines = process.communicate()[0].splitlines()
    assert process.returncode == 2
    assert lines[1:] == [f"pbicgsafe: cannot write to {tmp_path}/results: No such file or directory"]
