"""Stores and swings on one hub, under shared limits: their joint policy, its value, and a bound on the optimum."""
