import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
ALLOWED = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize(
    ("name", "affected", "mended"),
    [
        pytest.param("lightning", ["2.6.2", "2.6.3"], "2.6.6", id="GHSA-w37p-236h-pfx3"),
        pytest.param("lightning", ["2.6.0", "2.6.1", "2.6.4", "2.6.5"], "2.6.6", id="CVE-2026-58659"),
        pytest.param("torch", ["2.8.0", "2.9.0", "2.9.1", "2.9.1+cpu"], "2.10.0", id="CVE-2026-24747"),
    ],
)
def test_no_release_that_an_advisory_covers_is_allowed(name, affected, mended):
    assert list(ALLOWED[name].filter([*affected, mended])) == [mended]
