"""A valuation that starts from an earlier run, and the change in value since then."""
