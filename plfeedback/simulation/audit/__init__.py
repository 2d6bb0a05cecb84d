"""Checks of a problem along simulated paths. They find what a few calls at the start cannot."""
