"""The backtest of a gas contract: four strategies, replayed through a history of curves."""
