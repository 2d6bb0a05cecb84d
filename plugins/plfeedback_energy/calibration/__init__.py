"""Fits the price model to a history of forward curves or of spot prices."""

from plfeedback_energy.calibration.fitting import Fit, fit_history
from plfeedback_energy.calibration.market import read_history

__all__ = ["Fit", "fit_history", "read_history"]
