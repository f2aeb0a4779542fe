"""What format version 1 wrote must open, whole, in every later release. Never write version-1/ again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from pbicgsafe_bench import config
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.matrices.generate import convection_diffusion
from pbicgsafe_bench.tables import iterations, matrices
from workflow_support import Project

STORED = Path(__file__).with_name("version-1")
ORDER = list(pd.read_csv(STORED / "results/matrices.csv").matrix)


def test_default_config_opens():
    loaded = config.load(yaml.safe_load((STORED / "config/default.yaml").read_text()))
    assert (len(loaded["matrices"]), loaded["matrices"][2].protocol["replace_every"]) == (15, 96)


def test_prepared_matrix_opens():
    stored = store.load_rows(STORED / "matrices/prepared/generated-small")
    assert np.array_equal(stored.toarray(), convection_diffusion([4, 4], 0.25).toarray())


def test_records_give_the_tables_that_they_gave(tmp_path):
    records = STORED / "results/records/generated-small"
    prepared = [STORED / f"matrices/prepared/{name}/matrix.json" for name in ORDER]
    runs, members = (records / f"{kind}/p-bicgsafe-rr.json" for kind in ("runs", "ensembles"))
    tables = {
        iterations.iterations: [runs],
        iterations.ensembles: [runs, members],
        matrices.matrices: [records / "condition.json"],
    }
    for make, inputs in tables.items():
        name = make.__name__
        task = Task(
            {"methods": ["p-bicgsafe-rr"]},
            prepared + inputs,
            [tmp_path / f"{name}.{end}" for end in ("csv", "json")],
        )
        make(task).write(task)
        expected = pd.read_csv(STORED / f"results/{name}.csv").drop(columns="format_version")
        pd.testing.assert_frame_equal(pd.read_csv(task.outputs[0])[expected.columns], expected)


def test_a_run_in_its_folder_gives_those_tables_again(tmp_path):
    project = Project(tmp_path)
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    project.run("results/iterations.csv")
    expected = pd.read_csv(STORED / "results/iterations.csv")[["matrix", "method", "status", "iterations"]]
    pd.testing.assert_frame_equal(project.table("iterations")[expected.columns], expected)


def test_modules_that_were_grouped_keep_their_names():
    from pbicgsafe_bench.methods import label

    from pbicgsafe_bench import intervals, records

    assert records.read(STORED / "matrices/prepared/xenon2/matrix.json")["name"] == "xenon2"
    assert (intervals.ratio([2, 2], [1, 1]).value, label("gpbicg")) == (2, "GPBi-CG")
