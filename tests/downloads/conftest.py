import os

import pytest

from pbicgsafe_bench.matrices import mirror


@pytest.fixture(autouse=True)
def direct_and_impatient(monkeypatch):
    """No proxy or offline setting of the caller's, and no pauses between retries."""
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name == "PBICGSAFE_OFFLINE":
            monkeypatch.delenv(name)
    monkeypatch.setattr(mirror, "RETRY_PAUSES", (0, 0))
