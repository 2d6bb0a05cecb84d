"""Small tools that the framework shares with plug-ins. Importing them does not import torch."""

from plfeedback.core.aside import aside
from plfeedback.core.journal import Journal
from plfeedback.core.means import sample_mean
from plfeedback.core.numbers import mean_and_stderr, require_at_least_zero, require_positive
from plfeedback.core.printed_notes import print_notes
from plfeedback.core.yaml_text import check_yaml
from plfeedback.findings import Finding

__all__ = [
    "Finding",
    "Journal",
    "aside",
    "check_yaml",
    "mean_and_stderr",
    "print_notes",
    "require_at_least_zero",
    "require_positive",
    "sample_mean",
]
