"""Refits an earlier day's network to today's grid, which takes a dozen steps where training takes a thousand.

The grid says what each target level is worth at each date and price. So nothing is simulated while the weights change:
the loss is a table, and Levenberg-Marquardt minimises it.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from plfeedback_energy.arrays import Array
from plfeedback_energy.target_levels import TargetLevels
from plfeedback_energy.valuation.grid import ValueGrid
from plfeedback_energy.valuation.sample import Sample

_CELLS, _POINTS, _CURVED_POINTS = 128, 12_000, 3000
_MOST_STEPS, _SETTLED = 40, 1e-5
"""Fitting stops when three steps gain under this share of what the gas of a full store costs."""
_SPAN = 0.3
"""The change in a raw output over which the loss's curvature is measured."""


def points_a_date(steps: int) -> int:
    return min(max(_POINTS // steps, 8), 256)


def realign(policy: TargetLevels, earlier_forwards: Array) -> None:
    """Make the network answer on each remaining day much as it did on that day of the earlier run.

    It reads the forward price and the share of the horizon that has passed, and both have changed for every day.
    """
    grid, steps, column = policy.grid, len(earlier_forwards), len(policy.input_gain) - 1
    earlier_times = grid.start + (grid.end - grid.start) * np.arange(steps - grid.steps, steps) / steps
    x, rows = torch.zeros(1, policy.problem.state_dim), []
    for times in (earlier_times, grid.start + grid.dt * np.arange(grid.steps)):
        read = [policy.first_inputs(t, x)[0, column:] for t in torch.tensor(times).float()]
        rows.append(pad(torch.stack(read), (0, 1), value=1.0).double())
    then, now = rows
    then[:, 0] = torch.tensor(earlier_forwards[-grid.steps :]).sub(policy.input_shift[-1]).mul(policy.input_gain[-1])
    first, last = policy.layers[0].data, policy.layers[-1].data
    # The last layer reads the forward price, but not the time.
    for layer, places, inputs in ((first, slice(column, None), slice(None)), (last, [column, -1], [0, -1])):
        old, new, weights = then[:, inputs], now[:, inputs], layer[:, places].double().T
        ridge = 1e-4 * len(new) * torch.eye(new.shape[1])
        layer[:, places] += torch.linalg.solve(new.T @ new + ridge, new.T @ (old - new) @ weights).T.float()


def refit(policy: TargetLevels, grid: ValueGrid, sample: Sample) -> None:
    """Move the weights to the least regret, around the states of a sample of the grid's policy."""
    inputs, sides, losses = _points(policy, grid, sample)
    weights, damping, gains = [layer.detach() for layer in policy.layers], 1e-2, []
    enough = _SETTLED * float(grid.deal.asset.capacity * np.abs(grid.deal.model.forward_values).mean())

    def logits(weights: list[Tensor]) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Of each point's target, as a share of the range. With them, what each layer reads and gives."""
        read, given, hidden = [], [], inputs
        for layer in weights:
            if layer is weights[-1]:
                hidden = torch.cat([inputs[:, : len(policy.input_gain)], hidden], dim=1)
            read.append(pad(hidden, (0, 1), value=1.0))
            given.append(read[-1] @ layer.T)
            hidden = policy.activation(given[-1])
        raw = given[-1] * policy.output_unit
        return raw[:, 0] + sides * softplus(raw[:, -1]), read, given

    def regrets(logit: Tensor) -> Tensor:
        place = logit.sigmoid() * _CELLS
        cell = place.long().clamp(max=_CELLS - 1)
        left, right = losses.gather(1, torch.stack([cell, cell + 1], dim=1)).T
        return torch.lerp(left, right, place - cell)

    for _ in range(_MOST_STEPS):
        with torch.enable_grad():
            logit, read, given = logits([each.clone().requires_grad_() for each in weights])
            pulls = torch.autograd.grad(logit.sum(), given)
        # A point's derivative by a layer is the outer product of these two.
        logit, factors = logit.detach(), [(pull, each.detach()) for pull, each in zip(pulls, read, strict=True)]
        below, regret, above = (regrets(logit + shift) for shift in (-_SPAN, 0, _SPAN))
        slope = (regrets(logit + 0.05) - regrets(logit - 0.05)) / 0.1
        curvature = torch.maximum((below - 2 * regret + above) / _SPAN**2, slope.abs() / 2)
        gradient = torch.cat([((slope[:, None] * pull).T @ each).flatten() for pull, each in factors])
        # A sample of the points, which favours the sharply curved, stands for them all.
        chances = curvature.double().sqrt()
        chances *= _CURVED_POINTS / chances.sum()
        rows = chances.clamp_(max=1).cumsum(0).floor().diff(prepend=chances[:1] * 0).nonzero()[:, 0]
        scale = (curvature[rows] / chances[rows]).sqrt().float()[:, None]
        parts = [((scale * pull[rows])[:, :, None] * each[rows, None]).flatten(1) for pull, each in factors]
        hessian = (jacobian := torch.cat(parts, dim=1)).T @ jacobian
        gain, ridge = 0.0, hessian.diagonal().mean() * torch.eye(len(hessian))
        while gain <= 0 and damping < 100:
            step = torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky_ex(hessian + damping * ridge)[0])
            changes = step.split([each.numel() for each in weights])
            tried = [each - change.view_as(each) for each, change in zip(weights, changes, strict=True)]
            gain = float((regret - regrets(logits(tried)[0].nan_to_num())).sum())
            weights, damping = (tried, max(damping / 4, 1e-5)) if gain > 0 else (weights, damping * 5)
        gains.append(gain)
        if sum(gains[-3:]) < enough and len(gains) >= 3:
            break
    for layer, fitted in zip(policy.layers, weights, strict=True):
        layer.data.copy_(fitted)


def _points(policy: TargetLevels, grid: ValueGrid, sample: Sample) -> list[Tensor]:
    """For each state and target: the network's inputs, 1 for the upper target, and the regret across the range.

    A target that is out by some volume sends the inventories in between the wrong way, for a day's flow. Those
    inventories are taken to lie around the path's own.
    """
    deal, used, prices = grid.deal, sample.injected(), sample.prices(grid.deal)
    asset, shares = deal.asset, np.linspace(0, 1, _CELLS + 1)[:, None]
    # So few paths miss rare prices, at which a network would be left to guess. The outer ones count again, further out.
    points, tail = [], sample.paths // 8
    stretches = np.repeat([1.0, 2.0], [sample.paths, 2 * tail])[:, None]
    chances = np.repeat([1.0, 0.1], [sample.paths, 2 * tail]) / sample.paths
    for n, (low, high) in enumerate(policy.ranges.double().numpy()):
        order = prices[n].argsort()
        paths = np.concatenate([order, order[:tail], order[-tail:]])
        level, injected, factors = sample.levels[n, paths], used[n, paths], sample.factors[n, paths] * stretches
        targets = np.broadcast_to(low + (high - low) * shares, (_CELLS + 1, len(paths)))
        pick = grid.pick(n + 1, grid.basis.expected(n + 1, factors, deal.decisions.dt))
        continuation = grid.states[n + 1].read(pick, targets, injected + (targets - level).clip(min=0))
        flows = [min(max(rate.volumes), high - low) for rate in (asset.at[n].injection, asset.at[n].withdrawal)]
        width = 2 * max(*flows, (high - low) / _CELLS, 1e-9 * asset.capacity)
        nearness = 1 / (1 + (((targets[1:] + targets[:-1]) / 2 - level) / width) ** 2) / (np.pi * width)
        state = np.column_stack([level, factors, injected])[:, : policy.problem.state_dim]
        read = policy.first_inputs(torch.tensor(deal.decisions.times[n]).float(), torch.from_numpy(state).float())
        flows = flows if policy.output_dim == 2 else [sum(flows)]
        unit_prices = asset.unit_prices(n, deal.model.price(n, factors))
        for side, (flow, price) in enumerate(zip(flows, unit_prices, strict=False)):
            slopes = flow * nearness * np.diff(price * targets - continuation, axis=0) * chances
            loss = np.cumsum([0 * level, *slopes], axis=0)
            points.append((read.numpy(), np.full(len(paths), side), (loss - loss.min(0)).T))
    return [torch.from_numpy(np.concatenate(each, dtype=np.float32)) for each in zip(*points, strict=True)]
