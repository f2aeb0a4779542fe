"""A matrix whose entry in the config states a block size."""

import scipy.io

from library.systems import coupled
from workflow_support import Project


def test_the_workflow_and_the_survey_use_the_blocks(tmp_path):
    scipy.io.mmwrite(tmp_path / "cells.mtx", coupled(3).tocsr())
    scipy.io.mmwrite(tmp_path / "waves.mtx", coupled(3, complex).tocsr())
    matrices = [{"source": f"{name}.mtx", "block_size": 3} for name in ("cells", "waves")]
    methods = ["p-bicgsafe-auto", "scipy-bicgstab"]
    project = Project(
        tmp_path,
        matrices=matrices,
        methods=methods,
        preconditioner="block-jacobi",
        survey={"matrices": matrices, "methods": methods, "preconditioners": ["block-jacobi", "ilu"]},
    )
    project.run("results/iterations.csv", "survey")
    assert project.table("iterations")["status"].tolist() == ["converged"] * 4
    cells = project.table("survey")
    assert cells["status"].tolist() == ["solved"] * 8 and not cells["permuted"].any()

    project.configure(matrices=[{"source": "cells.mtx", "block_size": 2}])
    assert "147 rows do not divide into blocks of 2" in project.run("fetch", fails=True)
