import pytest


@pytest.fixture(autouse=True)
def _fewer_paths_still(monkeypatch):
    monkeypatch.setattr("plfeedback.analysis.replicates._MOST_BY_DEFAULT", 1 << 13)
