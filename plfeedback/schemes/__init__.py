"""Time-stepping schemes, one a file."""
