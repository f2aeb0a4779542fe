import json

import numpy as np
import pytest
import scipy.io

from library.systems import general
from pbicgsafe.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    A, b = general()
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("a.mtx", A)
    np.save("b.npy", b)
    return tmp_path


@pytest.fixture
def command(capfd):
    def run(line):
        try:
            status = main(["solve", *line.split()])
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def record(command):
    def run(line):
        status, output, errors = command(f"{line} --json")
        fields = json.loads(output, parse_constant=pytest.fail)
        assert (status, errors) == (0 if fields["converged"] is True else 1, "")
        return fields

    return run
