"""Small tools that the framework shares with plug-ins. Importing them does not import torch."""

from plfeedback.base.background import aside, run_in_background
from plfeedback.base.claims import claimed
from plfeedback.base.errors import print_notes
from plfeedback.base.files import Journal
from plfeedback.base.findings import Finding, findings_in
from plfeedback.base.means import SampleMean, mean_and_stderr, sample_mean
from plfeedback.base.numbers import require_at_least_zero, require_positive
from plfeedback.base.progress import progress
from plfeedback.base.tables import Rounded
from plfeedback.base.yaml_text import check_yaml

__all__ = [
    "Finding",
    "Journal",
    "Rounded",
    "SampleMean",
    "aside",
    "check_yaml",
    "claimed",
    "findings_in",
    "mean_and_stderr",
    "print_notes",
    "progress",
    "require_at_least_zero",
    "require_positive",
    "run_in_background",
    "sample_mean",
]
