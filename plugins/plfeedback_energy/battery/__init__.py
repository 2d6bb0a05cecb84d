"""A battery on recorded power prices: its dispatch, the optimum with hindsight, simple rules, and their report."""
