import warnings

import pytest

import pbicgsafe


@pytest.fixture(params=[*pbicgsafe.METHODS, "p-bicgsafe-auto pipelined"])
def method(request, monkeypatch):
    """The last runs in the test's own process as it would across machines."""
    name, _, pipelined = request.param.partition(" ")
    if pipelined:
        monkeypatch.setattr("pbicgsafe.pipelining.may_pay", lambda system: True)
    return name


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
