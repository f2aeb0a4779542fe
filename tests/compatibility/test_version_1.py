"""What format version 1 wrote must open, whole, in every later release. Never write version-1/ again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from pbicgsafe_bench import config
from pbicgsafe_bench.matrices import store
from pbicgsafe_bench.matrices.generate import convection_diffusion
from workflow_support import Project

STORED = Path(__file__).with_name("version-1")


def test_default_config_opens():
    loaded = config.load(yaml.safe_load((STORED / "config/default.yaml").read_text()))
    assert (len(loaded["matrices"]), loaded["matrices"][2].protocol["replace_every"]) == (15, 96)


def test_prepared_matrix_opens():
    stored = store.load_rows(STORED / "matrices/prepared/generated-small")
    assert np.array_equal(stored.toarray(), convection_diffusion([4, 4], 0.25).toarray())


def test_records_give_the_tables_that_they_gave(tmp_path):
    project = Project(tmp_path)
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.csv"))
    names = ("iterations", "ensembles", "matrices")
    rules = ["list_matrices", *(f"tabulate_{name}" for name in names)]
    project.run(*(f"results/{name}.csv" for name in names), "--allowed-rules", *rules)
    for name in names:
        expected = pd.read_csv(STORED / f"results/{name}.csv").drop(columns="format_version")
        pd.testing.assert_frame_equal(project.table(name)[expected.columns], expected)
