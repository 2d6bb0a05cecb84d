"""The stock neural policies."""
