"""Storage, swing and battery contracts: their terms, how they are read, and whether they make sense."""
