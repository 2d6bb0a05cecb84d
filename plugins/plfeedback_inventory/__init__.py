"""Inventory problems for plfeedback."""
