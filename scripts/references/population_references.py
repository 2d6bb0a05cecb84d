"""Problems of populations, and their solutions by other methods: Riccati's equation, linear algebra and a grid."""

from typing import NamedTuple

import numpy as np
import torch

from plfeedback import Normal, PopulationProblem, Unbounded


def _spread_cost(steps, dt, decay, state, cross, final, start, noise):
    """The least cost of y' = decay y + v dt + noise √dt Z, at dt (v² / 2 + cross v y + state y²), and its gains."""
    curvature, paid, gains = final, 0.0, []
    for _ in range(steps):
        paid += curvature * noise**2 * dt
        slope, bend = cross * dt + 2 * curvature * decay * dt, dt / 2 + curvature * dt**2
        curvature = state * dt + curvature * decay**2 - slope**2 / (4 * bend)
        gains.append(-slope / (2 * bend))
    return paid + curvature * start**2, np.array(gains[::-1])


class Trading(NamedTuple):
    cost: float
    deviation: float
    """What one trader gains by leaving the crowd's policy."""
    holdings: np.ndarray
    rates: np.ndarray
    gains: np.ndarray
    """A trader buys at `rates + gains * (x - holdings)`."""


def trading(competitive, impact=1.0, steps=50, final_mean=None):
    """The means solve a linear system, and each trader's distance from them a Riccati equation.

    Args:
        final_mean: A holding that the crowd must end on, on average.
    """
    dt = 1 / steps
    spread, gains = _spread_cost(steps, dt, 1.0, 1.0, 0.0, 0.15, 0.3, 0.5)
    moves = dt * np.tri(steps + 1, steps, -1)
    weights = np.append(np.full(steps, dt), 0.15)
    own, pull = dt * np.eye(steps) + 2 * moves.T @ (weights[:, None] * moves), 4 * moves.T @ weights
    felt = -impact * dt * moves[:-1].T

    def cost(rates, crowds):
        holdings = 2 + moves @ rates
        return dt * rates @ rates / 2 + weights @ holdings**2 - impact * dt * holdings[:-1] @ crowds

    matrix, constant = (own + felt, pull) if competitive else (own + felt + felt.T, pull - 2 * impact * dt)
    rates = np.linalg.solve(matrix, -constant)
    if final_mean is not None:
        by_price = np.linalg.solve(matrix, moves[-1])
        rates += by_price * (final_mean - 2 - moves[-1] @ rates) / (moves[-1] @ by_price)
    reply = np.linalg.solve(own, -pull - felt @ rates)
    return Trading(
        spread + cost(rates, rates), cost(rates, rates) - cost(reply, rates), 2 + moves @ rates, rates, gains
    )


class SystemicRisk(PopulationProblem):
    """Banks lend to one another and borrow from a central bank, after Pham and Warin."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 0.2, 20
    controls, initial = Unbounded(1), Normal([0.0], [0.2])

    def step(self, t, dt, x, u, z, crowd):
        return x + (0.6 * (crowd.mean(x) - x) + u) * dt + dt.sqrt() * z

    def stage_cost(self, t, dt, x, u, crowd):
        lack = crowd.mean(x) - x
        return dt * (u**2 / 2 - 0.8 * u * lack + lack**2)[:, 0]

    def terminal_cost(self, x, crowd):
        return (crowd.mean(x) - x)[:, 0] ** 2


def systemic_risk(steps=20):
    """The mean control is best left at zero."""
    dt = 0.2 / steps
    return _spread_cost(steps, dt, 1 - 0.6 * dt, 1.0, 0.8, 1.0, 0.2, 1.0)[0]


class Chase(PopulationProblem):
    """Each member is drawn at right angles to the crowd's mean, so that replies to replies go round in circles."""

    state_dim, noise_dim, horizon, competitive = 2, 2, 1.0, True
    controls, initial = Unbounded(2), Normal([1.0, 0.0], [0.3, 0.3])

    def __init__(self, turn: float = 10.0, steps: int = 10):
        self.turn, self.time_steps = turn, steps

    def step(self, t, dt, x, u, z, crowd):
        return x + u * dt + 0.3 * dt.sqrt() * z

    def stage_cost(self, t, dt, x, u, crowd):
        return dt * u.square().sum(1) / 2

    def terminal_cost(self, x, crowd):
        mean = crowd.mean(x)
        return x.square().sum(1) / 2 + self.turn * (x[:, 0] * mean[:, 1] - x[:, 1] * mean[:, 0])


def chase(turn=10.0, steps=10):
    """The cost in equilibrium. The crowd's mean moves at a constant rate."""
    start, turning = np.array([1.0, 0.0]), np.array([[0.0, turn], [-turn, 0.0]])
    end = np.linalg.solve(2 * np.eye(2) + turning, start)
    spread = _spread_cost(steps, 1 / steps, 1.0, 0.0, 0.0, 0.5, 0.3, 0.3)[0]
    return 2 * spread + (end - start) @ (end - start) / 2 + end @ end / 2


class Beach(PopulationProblem):
    """Walkers head for a kiosk at 1, and dislike those who are near them. Nothing in it is quadratic but the effort."""

    state_dim, noise_dim, horizon = 1, 1, 1.0
    controls, initial = Unbounded(1), Normal([0.0], [0.3])
    places = torch.linspace(-2, 3, 16)

    def __init__(self, competitive: bool = True, aversion: float = 3.0, steps: int = 20):
        self.competitive, self.aversion, self.time_steps = competitive, aversion, steps

    def step(self, t, dt, x, u, z, crowd):
        return x + u * dt + 0.4 * dt.sqrt() * z

    def stage_cost(self, t, dt, x, u, crowd):
        near = torch.exp(-(((x - self.places) / 0.4) ** 2))
        crowding = (near * crowd.mean(near)).sum(1)
        return dt * (u[:, 0] ** 2 / 2 + 3 * (0.1 + (x[:, 0] - 1) ** 2).sqrt() + self.aversion * crowding)


def beach(competitive=True, aversion=3.0, steps=20, points=701, rounds=200):
    """The mean cost, by dynamic programming and fictitious play on a grid. A planner's walkers mind twice as much."""
    x, dt, felt = np.linspace(-3, 4, points), 1 / steps, aversion * (1 if competitive else 2)
    near, own = np.exp(-(((x[:, None] - np.linspace(-2, 3, 16)) / 0.4) ** 2)), 3 * np.sqrt(0.1 + (x - 1) ** 2)
    noise = np.exp(-((x[:, None] - x) ** 2) / (2 * 0.4**2 * dt))
    noise /= noise.sum(1, keepdims=True)
    start = np.exp(-(x**2) / (2 * 0.3**2))
    efforts, rows = (x[:, None] - x) ** 2 / (2 * dt), np.arange(points)

    def reply(means):
        """The means that the best reply gives, and its cost without the crowding."""
        value, aims = np.zeros(points), []
        for mean in means[::-1]:
            totals = efforts + noise @ value
            best = totals.argmin(1).clip(1, points - 2)
            low, middle, high = (totals[rows, best + k] for k in (-1, 0, 1))  # A parabola finds the aim between points.
            shift = ((low - high) / (2 * (low - 2 * middle + high) + 1e-300)).clip(-1, 1)
            value = middle + shift * (high - low) / 4 + dt * (own + felt * near @ mean)
            aims.append(best + shift)
        law, found, cost = start / start.sum(), [], 0.0
        for aim in aims[::-1]:
            found.append(law @ near)
            cost += law @ (((aim - rows) * (x[1] - x[0])) ** 2 / (2 * dt) + dt * own)
            below = aim.astype(int).clip(0, points - 2)
            shares = np.bincount(below, law * (1 + below - aim), points) + np.bincount(
                below + 1, law * (aim - below), points
            )
            law = shares @ noise
        return np.array(found), cost

    means = np.zeros((steps, 16))
    for n in range(rounds):
        found, cost = reply(means)
        if np.abs(found - means).max() < 1e-5:
            return cost + aversion * dt * np.square(found).sum()
        means += (found - means) * max(2 / (n + 2), 1 / (1 + felt))
    raise RuntimeError("Fictitious play has not settled.")
