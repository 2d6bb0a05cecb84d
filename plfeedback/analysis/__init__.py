"""Estimates, error norms, figures and export."""
