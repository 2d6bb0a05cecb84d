"""Training under side constraints, by the method of multipliers (Hestenes, 1969; Powell, 1969).

`multipliers.py` prices each limit, and `criterion.py` adds those prices to the cost. `landing.py` then moves the
trained policy onto its limits. `lagrangian.py` gives a plain problem with fixed prices, for lookahead and the gap.
"""
