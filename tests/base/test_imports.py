import subprocess
import sys

import pytest

SCRIPT = """
import sys
from plfeedback import solve
assert "torchmetrics" in sys.modules and "scipy.signal" not in sys.modules
import scipy.signal
assert scipy.signal.lfilter([1], [1, -1], [1.0, 1.0]).tolist() == [1, 2]
"""
NEEDS_IT = """
from pathlib import Path
from plfeedback.base.imports import imported_quickly
Path("smoother.py").write_text("from scipy.signal import lfilter\\nimport scipy.signal.windows")
assert imported_quickly("smoother").lfilter([1], [1, -1], [1.0, 1.0]).tolist() == [1, 2]
"""


@pytest.mark.parametrize("script", [SCRIPT, NEEDS_IT], ids=["unneeded", "needed"])
def test_scipys_signal_package_is_loaded_only_for_those_who_use_it(script):
    subprocess.run([sys.executable, "-c", script], check=True)
