"""Measures the `Gap` of `analysis/gap.py`. docs/explanation/gap.md has the method and the proof.

| File | Holds |
|---|---|
| `measuring` | Asks a formulation for its bound, and holds the result to the checks that every gap must pass |
| `relaxation` | The bound of a problem with a horizon, by information relaxation |
| `inner_problem`, `descent` | The best controls of a path whose noise is known, and the search for them |
| `duality` | The gap under side constraints, from that of their Lagrangian |
| `reference` | A better policy to measure from |
"""
