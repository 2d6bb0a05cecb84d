"""Histories of gas curves, simulated from the price model's formulas. It shares no code with the plug-in.

Run it to write the example history that the plug-in ships.
"""

from datetime import date, timedelta
from pathlib import Path

import numpy as np

DAY = timedelta(1)
TTF_2024 = (27.64, 27.735, 27.825, 27.945, 28.075, 28.45, 29.185, 31.83, 32.8, 33.25, 33.29, 32.25)
"""The months from April 2024, on 27 March. Other years repeat them."""
EXAMPLE = {"mean_reversion": 1.9641, "short_vol": 0.7877, "long_vol": 0.4968}


def simulate(model, first, last, rng, *, months=15, by_month=TTF_2024):
    """For each trade date from `first` to `last`: the next day's price, and those of the next months by their start."""
    a, short, long = model["mean_reversion"], model["short_vol"], model.get("long_vol", 0)
    rho, seasonal = model.get("correlation", 0), model.get("seasonal_vol", 0)
    rate, size, decay = model.get("spike_rate", 0), model.get("spike_size", 0), model.get("spike_decay", 1)
    days = np.arange(np.datetime64(first + DAY), np.datetime64(last, "M") + months + 1)
    month, dt = days.astype("datetime64[M]"), 1 / 365
    curve = np.array(by_month)[(month.astype(int) - 3) % 12]
    wave = np.cos(2 * np.pi * (days - np.datetime64("2021-02-01")).astype(int) / 365.25) / 2
    # A day's shocks, as they stand at its end.
    xx, xy = short**2 * -np.expm1(-2 * a * dt) / (2 * a), rho * short * long * -np.expm1(-a * dt) / a
    covariance = np.array([[xx, xy, 0], [xy, long**2 * dt, 0], [0, 0, seasonal**2 * dt]])
    rows, count = {}, (last - first).days + 1
    for n, shock in enumerate(rng.multivariate_normal(np.zeros(3), covariance, count)):
        traded, ahead = first + n * DAY, np.arange(len(days) - n) * dt
        if n:  # Each forward is a martingale.
            loadings = np.column_stack([np.exp(-a * ahead), np.ones(len(ahead)), wave[n:]])
            curve[n:] *= np.exp(loadings @ shock - (loadings @ covariance * loadings).sum(1) / 2)
            left, jumps = np.exp(-decay * ahead), rng.poisson(rate * dt)
            spike = rng.exponential(size, jumps) @ np.exp(-decay * dt * rng.random(jumps))
            mean = rate / decay * np.log((1 - size * left * np.exp(-decay * dt)) / (1 - size * left))
            curve[n:] *= np.exp(spike * left - mean)
        starts = np.datetime64(traded, "M") + 1 + np.arange(months + 1)
        edges = (starts.astype("datetime64[D]") - days[0]).astype(int)
        means = np.add.reduceat(curve[: edges[-1]], edges[:-1]) / np.diff(edges)
        rows[traded] = float(curve[n]), dict(zip(starts.astype("datetime64[D]").tolist(), means.tolist(), strict=False))
    return rows


def as_csv(rows, digits=3):
    months = len(next(iter(rows.values()))[1])
    lines = [",".join(["date", "DA", *(f"M{k + 1}" for k in range(months))])]
    for day, (day_ahead, curve) in rows.items():
        lines.append(",".join([str(day), *(f"{price:.{digits}f}" for price in (day_ahead, *curve.values()))]))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    example = simulate(EXAMPLE, date(2024, 3, 27), date(2025, 3, 31), np.random.default_rng(0), months=13)
    path = Path(__file__).parents[2] / "plugins/plfeedback_energy/data/simulated_history.csv"
    path.write_text(as_csv({day: row for day, row in example.items() if day.weekday() < 5}, digits=2))
