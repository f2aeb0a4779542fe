import warnings

import numpy as np
import pytest
import scipy.sparse

import mpi_support
import pbicgsafe
from pbicgsafe.instruments import Instruments


@pytest.fixture(params=[*pbicgsafe.METHODS, "p-bicgsafe-auto pipelined"])
def method(request, monkeypatch):
    """The last runs in the test's own process as it would across machines."""
    name, _, pipelined = request.param.partition(" ")
    if pipelined:
        monkeypatch.setattr("pbicgsafe.control.pipelining.may_pay", lambda system: True)
    return name


@pytest.fixture
def bicg_method(method):
    """One that is built on BiCG with r* = r₀, and so shares its polynomial and its breakdowns."""
    if method == "idr":
        pytest.skip("IDR(s) has a random shadow space")
    return method


@pytest.fixture(params=[True, False], ids=["pipelined", "flexible"])
def pipeline(request):
    return request.param


@pytest.fixture(params=[True, False], ids=["safeguarded", "as-printed"])
def safeguards(request):
    return request.param


@pytest.fixture(autouse=True)
def no_warnings():
    """No solve may warn, whatever becomes of its numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture(autouse=True)
def ranks_need_the_marker(request, monkeypatch):
    """So that `-m ranks` leaves out no test that starts ranks."""

    def refuse():
        pytest.fail("A test that starts ranks needs @pytest.mark.ranks")

    if not request.node.get_closest_marker("ranks"):
        monkeypatch.setattr(mpi_support, "mpiexec", refuse)


@pytest.fixture(scope="session", autouse=True)
def conversions_are_compiled():
    """Until they are, a short process does without them, and reports another `product`."""
    A = scipy.sparse.csr_array(np.ones((3, 3)) + np.eye(3))
    pbicgsafe.Solver(A, "ilu", instruments=Instruments(convert_first=True))
