"""Storage and swing contracts: their terms, how they are read, and whether they make sense."""
