"""The figures and tables of a storage report."""
