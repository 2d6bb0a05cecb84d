"""Problems whose best policy must remember, and their optima by methods that share no code with plfeedback."""

import math

import numpy as np
import torch
from scipy.stats import norm

from plfeedback import (
    Box,
    Choice,
    DiscreteProblem,
    ExpectedShortfall,
    Fixed,
    MeanVariance,
    Normal,
    StoppingProblem,
    Unbounded,
)

_ONE_IN_TEN = float(norm.ppf(0.1))


def tracking_optimum(sensor_noise=0.3, steps=50):
    """Riccati's cost with the state in view, plus the price of Kalman's error if there is a `sensor_noise`."""
    dt = 5 / steps
    a, b, shocks = np.array([[1, dt], [0, 1]]), np.array([[0], [dt]]), np.diag([0, dt])
    value, total, weights = np.eye(2), 0.0, []
    for _ in range(steps):
        curvature = 0.1 * dt + b.T @ value @ b
        gain = np.linalg.solve(curvature, b.T @ value @ a)
        total += np.trace(value @ shocks)
        weights.insert(0, gain.T @ curvature @ gain)
        value = dt * np.eye(2) + a.T @ value @ a - weights[0]
    error = np.eye(2)
    for weight in weights if sensor_noise else ():
        error = error - np.outer(error[0], error[0]) / (error[0, 0] + sensor_noise**2)
        total += np.trace(weight @ error)
        error = a @ error @ a.T + shocks
    return total + np.trace(value)


class HiddenDrift(DiscreteProblem):
    """Choose a position u, then see a return r of the hidden drift plus noise, and earn u r - u²/2."""

    state_dim, noise_dim, horizon, time_steps, maximize = 2, 2, 100.0, 100, True
    controls, initial = Unbounded(1), Normal([0.0, 0.0], [math.sqrt(0.1), 0.0])

    def step(self, t, dt, x, u, z):
        return torch.stack([0.95 * x[:, 0] + math.sqrt(0.00975) * z[:, 0], x[:, 0] + z[:, 1]], dim=1)

    def observed_state(self, t, x):
        return x[:, 1:]

    def realised_cost(self, t, dt, x, u, z):
        return u[:, 0] ** 2 / 2 - u[:, 0] * (x[:, 0] + z[:, 1])


def hidden_drift_optimum(steps=100):
    """The best position is Kalman's estimate of the drift, and earns half its square."""
    error, total = 0.1, 0.0
    for _ in range(steps):
        total += (0.1 - error) / 2
        error = 0.95**2 * error / (1 + error) + 0.00975
    return total


def tiger_optimum(accuracy=0.85, discount=0.75, most=30):
    """Value iteration on the lead of one side among the sounds heard, which settles the belief."""
    belief = 1 / (1 + ((1 - accuracy) / accuracy) ** np.arange(-most, most + 1))
    up, opening = belief * accuracy + (1 - belief) * (1 - accuracy), 110 * np.maximum(belief, 1 - belief) - 100
    value = np.zeros_like(belief)
    for _ in range(2000):
        padded = np.pad(value, 1, mode="edge")
        value = np.maximum(discount * (up * padded[2:] + (1 - up) * padded[:-2]) - 1, opening + discount * value[most])
    return value[most]


class Detection(StoppingProblem):
    """Shiryaev's quickest detection: a signal's mean rises by 1. A false alarm costs 1, and each late step 0.05."""

    state_dim, noise_dim, horizon, time_steps = 2, 2, 30.0, 30
    initial = Fixed([0.0, 0.0])

    def step(self, t, dt, x, z):
        changed = torch.maximum(x[:, 0], (z[:, 0] < _ONE_IN_TEN).to(x))
        return torch.stack([changed, changed + z[:, 1]], dim=1)

    def observed_state(self, t, x):
        return x[:, 1:]

    def stage_cost(self, t, dt, x):
        return 0.05 * x[:, 0]

    def stopping_cost(self, t, x):
        return 1 - x[:, 0]


_BELIEFS = np.linspace(0, 1, 2001)
_NORMALS = norm.ppf((np.arange(400) + 0.5) / 400)


def _after_a_signal(value, prior):
    """The mean value of the belief that follows a signal of mean 1 or 0, where the first has this chance."""

    def given(mean):
        odds = prior[:, None] * np.exp(mean + _NORMALS - 0.5)
        return np.interp(odds / (odds + 1 - prior[:, None]), _BELIEFS, value).mean(1)

    return prior * given(1) + (1 - prior) * given(0)


def detection_optimum(steps=30):
    value = 1 - _BELIEFS
    for _ in range(steps):
        value = np.minimum(1 - _BELIEFS, 0.05 * _BELIEFS + _after_a_signal(value, _BELIEFS + 0.1 * (1 - _BELIEFS)))
    return value[0]


class Replacement(DiscreteProblem):
    """A machine wears out unseen, which raises a noisy signal and costs 1 a step. A new one costs 3."""

    state_dim, noise_dim, horizon, time_steps = 2, 2, 40.0, 40
    controls, initial = Choice(2), Fixed([0.0, 0.0])

    def step(self, t, dt, x, u, z):
        worn = torch.maximum(x[:, 0] * (1 - u[:, 0]), (z[:, 0] < _ONE_IN_TEN).to(x))
        return torch.stack([worn, worn + z[:, 1]], dim=1)

    def observed_state(self, t, x):
        return x[:, 1:]

    def stage_cost(self, t, dt, x, u):
        return 3 * u[:, 0] + x[:, 0] * (1 - u[:, 0])


def replacement_optimum(steps=40):
    value = 0 * _BELIEFS
    for _ in range(steps):
        later = _after_a_signal(value, _BELIEFS + 0.1 * (1 - _BELIEFS))
        value = np.minimum(_BELIEFS + later, 3 + later[0])
    return value[0]


class Bets(DiscreteProblem):
    """Stake any amount on each of some returns, for mean-variance. The state is only the last return."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 10.0, 10
    controls, initial, objective = Unbounded(1), Fixed([0.0]), MeanVariance(1.0)

    def step(self, t, dt, x, u, z):
        return 0.3 + z

    def realised_cost(self, t, dt, x, u, z):
        return -u[:, 0] * (0.3 + z[:, 0])


def bets_optimum(steps=10):
    """The precommitted optimum of Li and Ng. With no memory, the best is -steps * 0.3² / 4."""
    return -((1 + 0.3**2) ** steps - 1) / 4


class Shares(DiscreteProblem):
    """Take a share of each of some risky gains. The state is the last loss, which is then paid."""

    state_dim, noise_dim, horizon, time_steps = 1, 1, 6.0, 6
    controls, initial, objective = Box(0, 1), Fixed([0.0]), ExpectedShortfall(0.8)

    def step(self, t, dt, x, u, z):
        return u * (z - 0.6)

    def stage_cost(self, t, dt, x, u):
        return x[:, 0]

    def terminal_cost(self, x):
        return x[:, 0]


def shares_optimum(steps=6):
    """Dynamic programming on the cost so far less the threshold, and then the best threshold (Bäuerle and Ott)."""
    excess = np.linspace(-15, 15, 751)
    value, moves = np.maximum(excess, 0) / 0.2, np.linspace(0, 1, 21)[:, None] * (_NORMALS - 0.6)
    for _ in range(steps):
        value = np.interp(excess[:, None, None] + moves, excess, value).mean(2).min(1)
    return (value - excess)[125:-125].min()


def earned_by_the_file(problem, file, steps, paths, seed=0):
    """`(paths,)` costs of an exported policy under onnxruntime, which is given nothing but the observations."""
    import onnxruntime

    session, generator = onnxruntime.InferenceSession(str(file)), torch.Generator().manual_seed(seed)
    x = problem.initial.transform(torch.randn(paths, problem.initial.noise_dim, generator=generator))
    memory, total = np.zeros((paths, session.get_inputs()[2].shape[1]), np.float32), torch.zeros(paths).double()
    dt, discount = torch.tensor(problem.horizon / problem.time_steps), getattr(problem, "discount", 1.0)
    weight = 1.0
    for n in range(steps):
        t, z = n * dt, torch.randn(paths, problem.noise_dim, generator=generator)
        seen = problem.observed_state(t, x).contiguous().numpy()
        u, memory = session.run(None, {"t": t.expand(paths).contiguous().numpy(), "x": seen, "memory": memory})
        u = torch.from_numpy(u)
        if isinstance(problem, StoppingProblem):  # Its weight is 1 for as long as a path goes on.
            total += weight * torch.where(u[:, 0] > 0, problem.stopping_cost(t, x), problem.stage_cost(t, dt, x))
            x, weight = problem.step(t, dt, x, z), weight * (1 - u[:, 0])
            continue
        total += discount**n * (problem.stage_cost(t, dt, x, u) + problem.realised_cost(t, dt, x, u, z))
        x = problem.step(t, dt, x, u, z)
    return total + weight * problem.terminal_cost(x)
