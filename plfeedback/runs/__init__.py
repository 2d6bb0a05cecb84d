"""Run folders, and the solutions that they hold."""
