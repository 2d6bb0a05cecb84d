"""Trains one policy for each scheme and grid, and compares them."""
