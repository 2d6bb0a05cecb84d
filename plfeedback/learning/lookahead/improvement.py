"""Which way to move a policy's raw outputs, given the critic's value.

`QValueComparison` looks one step ahead, as policy iteration does (Howard, 1960), and needs no derivative of the
problem. `TruncatedBackpropagation` differentiates a few steps, and suits a smooth problem whose gradient would explode.
"""

import itertools
import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from plfeedback.base.devices import rows_where
from plfeedback.base.precision import like
from plfeedback.learning.lookahead.critic import Critic
from plfeedback.learning.lookahead.exploration import FORCED, Explorer, ExplorerTransition, Stage
from plfeedback.learning.values.bellman import gradients_of
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.transition import Costs

_REACH, _WIDE_REACH, _REACH_IN_A_WINDOW = 1.5, 2.5, 3.0
"""The spreads of the raw outputs that a random search tries, in their units."""
_TRIES = 8
_LONGEST_HOLD = 8
"""In a window, the steps for which a random search may hold its control."""
_WEIGHT_OF_LOSERS = 0.3
"""Of the amounts of a candidate that is not chosen."""
_MOST_COMBINATIONS = 32
"""With more ways to combine the choices, each is varied alone."""


class Comparison(ABC):
    """Compares controls in the states of one date, by their Q-values under common random numbers.

    Args:
        x: `(batch, state)`.
        raw: The policy's `(batch, outputs)` raw outputs there.
    """

    def __init__(self, explorer: Explorer, stage: Stage, step: int, x: Tensor, raw: Tensor) -> None:
        self._explorer, self._stage, self._step, self._t = explorer, stage, step, explorer.times[step]
        self._x, self._raw = x, raw

    @abstractmethod
    def _q_values(self, offsets: Tensor) -> Tensor:
        """`(alternatives, batch)`, for `(alternatives, batch, outputs)` offsets to the raw outputs."""

    def gradient(self, generator: torch.Generator, *, differentiates: bool) -> Tensor:
        """`(batch, outputs)`: the gradient of a loss whose minimum is the best control."""
        return self._gradient_and_costs(generator, differentiates)[0]

    def _gradient_and_costs(self, generator: torch.Generator, differentiates: bool) -> tuple[Tensor, Tensor]:
        """With a choice, the `(batch,)` costs are what the amounts' gradient lowers."""
        explorer, raw, stage = self._explorer, self._raw, self._stage
        offsets, options, is_chosen = self._alternatives()
        # Amounts must suit the other options too, or one would never be chosen because it has never been tried.
        weights = torch.where(is_chosen, 1.0, stage.weight_of_others / max(len(offsets) - 1, 1)).to(raw)
        has_amounts, gradient = explorer.has_amounts, torch.zeros_like(raw)
        near, far = like(torch.randn(2, *raw.shape, generator=generator), raw) * explorer.is_amount
        if differentiates:
            with torch.enable_grad():
                q_values = self._q_values(offsets.requires_grad_())
                gradient = gradients_of(weights * q_values, offsets)[0].sum(0)
        else:
            q_values = self._q_values(offsets) if explorer.choices or stage.random_search else weights
        if has_amounts and not differentiates:
            gradient = self._central_differences(offsets, weights, near)
        if has_amounts and stage.random_search and stage.searches_widely:
            gradient = gradient + stage.random_search * self._wide_search(q_values[0], generator)
        elif has_amounts and stage.random_search:
            gradient = gradient + stage.random_search * self._random_search(offsets, weights, q_values, far)
        for index, choice in enumerate(explorer.choices):
            tried = options[..., index]
            chosen = (tried * is_chosen).sum(0) // is_chosen.sum(0).clamp(min=1)
            gradient[:, choice.outputs] = _ranking(raw[:, choice.outputs], chosen, tried, q_values.detach())
        return gradient, (weights * q_values.detach()).sum(0)

    def _central_differences(self, offsets: Tensor, weights: Tensor, normals: Tensor) -> Tensor:
        """Along one random direction for each state, as in Gaussian smoothing (Nesterov and Spokoiny, 2017)."""
        size = self._stage.difference_step * self._explorer.policy.output_unit
        up, down = self._q_values(torch.cat([offsets + size * normals, offsets - size * normals])).chunk(2)
        return (weights * (up - down)).sum(0)[:, None] * normals / (2 * size)

    def _random_search(self, offsets: Tensor, weights: Tensor, q_values: Tensor, normals: Tensor) -> Tensor:
        """A pull towards amounts from anywhere in the set, where those do better. It crosses plateaus and ridges."""
        unit = self._explorer.policy.output_unit
        move = _REACH * normals - self._explorer.is_amount * self._raw / unit
        gains = (weights * (q_values - self._q_values(offsets + move * unit)).relu()).sum(0)
        return _pull(gains, move, unit)

    def _wide_search(self, q_values: Tensor, generator: torch.Generator) -> Tensor:
        """The pull towards the best of amounts from all over the set. A single one seldom finds a narrow gain."""
        unit, raw = self._explorer.policy.output_unit, self._raw
        moves = _WIDE_REACH * like(torch.randn(_TRIES, *raw.shape, generator=generator), raw) - raw / unit
        gains, best = (q_values - self._q_values(moves * unit)).nan_to_num(0.0, 0.0, 0.0).relu().max(0)
        return _pull(gains, moves[best, torch.arange(len(raw), device=raw.device)], unit)

    def _alternatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """For `(alternatives, batch)`: the offsets that force them, the resulting options, and the policy's own."""
        explorer, raw = self._explorer, self._raw
        table = like(_forced_options(explorer), raw)
        offsets = (FORCED * table)[:, None].repeat(1, len(raw), 1)
        if not explorer.choices:
            return offsets, offsets, torch.ones(1, len(raw), dtype=torch.bool, device=raw.device)
        # An option that is ruled out gives the policy's own in its place.
        tried = torch.cat([raw, (raw + offsets).flatten(0, 1)])
        u = explorer.policy.control(self._t, self._x.repeat(len(table) + 1, 1), tried)
        options = torch.cat([u[:, each.controls] for each in explorer.choices], dim=1)
        options = options.long().view(len(table) + 1, len(raw), -1)
        is_chosen = (options[1:] == options[0]).all(2)
        return offsets, options[1:], is_chosen & (is_chosen.cumsum(0) == 1)


class QValueComparison(Comparison):
    """Takes its Q-values from one step and the critic.

    Args:
        z: `(draws, batch, noise)` draws of the noise.
        baseline: `(batch,)` Q-values from which a risk is measured.
    """

    def __init__(
        self, critic: Critic, stage: Stage, step: int, x: Tensor, raw: Tensor, z: Tensor, baseline: Tensor
    ) -> None:
        super().__init__(critic.explorer, stage, step, x, raw)
        self._critic, self._z, self._baseline = critic, z, baseline

    def _q_values(self, offsets: Tensor) -> Tensor:
        """`(alternatives, batch)`: the step's cost and the value after it, as the objective judges them."""
        explorer, shape = self._explorer, (len(offsets), *self._z.shape[:2])
        x, raw, offsets, z = (
            each.expand(*shape, -1).flatten(0, 2) for each in (self._x, self._raw, offsets[:, None], self._z)
        )
        after, cost = explorer.step(self._t, explorer.dt, x, raw, offsets, z)
        draws = (cost + self._continuation(after)).to(x).view(shape)
        return self._critic.penalty(draws - self._baseline).mean(1)

    def _continuation(self, x: Tensor) -> Tensor:
        return self._critic.continuation(self._step, x, self._stage.survival)


class Contest(QValueComparison):
    """Moves each of a policy's candidates down its own well of the Q-value, and ranks them.

    Args:
        raw: `(candidates, batch, outputs)`.
        later: Draws like `z`, for a second step under the policy. It shows shallow wells that the critic smooths over.
    """

    def __init__(
        self,
        critic: Critic,
        stage: Stage,
        step: int,
        x: Tensor,
        raw: Tensor,
        z: Tensor,
        baseline: Tensor,
        later: Tensor | None,
    ) -> None:
        x, z, baseline = x.repeat(len(raw), 1), z.repeat(1, len(raw), 1), baseline.repeat(len(raw))
        super().__init__(critic, stage.for_candidates(), step, x, raw.flatten(0, 1), z, baseline)
        self._later = None if later is None else later.repeat(1, len(raw), 1).flatten(0, 1)

    def gradients(self, scores: Tensor, generator: torch.Generator, *, differentiates: bool) -> tuple[Tensor, Tensor]:
        """By the raw outputs, and by the `(batch, candidates)` scores."""
        gradient, costs = self._gradient_and_costs(generator, differentiates)
        chosen, shape = scores.argmax(1), scores.T.shape
        numbers = torch.arange(shape[0], device=scores.device)[:, None].expand(shape)
        weights = torch.where((numbers == chosen)[..., None], 1.0, _WEIGHT_OF_LOSERS * self._explorer.is_amount)
        return weights * gradient.view(*shape, -1), _ranking(scores, chosen, numbers, costs.view(shape))

    def _continuation(self, x: Tensor) -> Tensor:
        if self._later is None:
            return super()._continuation(x)
        explorer, step, survival = self._explorer, self._step + 1, self._stage.survival
        t, z = explorer.times[step], self._later.repeat(len(x) // len(self._later), 1)
        raw = explorer.policy.raw(t, x)
        after, cost = explorer.step(t, explorer.dt, x, raw, torch.zeros_like(raw), z)
        return explorer.horizon.continuation(cost + self._critic.continuation(step, after, survival), x, survival)


def _pull(gains: Tensor, move: Tensor, unit: Tensor) -> Tensor:
    """The gradient that draws raw outputs along `(batch, outputs)` moves in their units, by what each gains."""
    return -gains[:, None] * move / (move.norm(dim=1, keepdim=True).clamp(min=1.0) * unit)


def _forced_options(explorer: Explorer) -> Tensor:
    """`(alternatives, outputs)`: ones on the options that each forces."""
    places = [range(each.outputs.start, each.outputs.stop) for each in explorer.choices]
    is_few = math.prod(map(len, places)) <= _MOST_COMBINATIONS
    forced = list(itertools.product(*places)) if is_few else [(place,) for each in places for place in each]
    return one_hot(torch.tensor(forced, dtype=torch.long), len(explorer.is_amount)).sum(1)


def _ranking(scores: Tensor, chosen: Tensor, options: Tensor, q_values: Tensor) -> Tensor:
    """The gradient of a logistic loss on the chosen option against each other, weighted by what is at stake.

    Its best scores put the option with the least mean Q-value first, and a wrong score keeps its gradient however large
    it is. An option has the best Q-value of the `(alternatives, batch)` that include it.
    """
    best = torch.full_like(scores, math.inf).scatter_reduce(
        1, options.T, q_values.T.nan_to_num(math.inf, math.inf), "amin"
    )
    gains = (best.gather(1, chosen[:, None]) - best).nan_to_num(0.0, 0.0, 0.0)
    leads = scores.gather(1, chosen[:, None]) - scores
    gradient = (-gains).relu() * (-leads).sigmoid() - gains.relu() * leads.sigmoid()
    return gradient.scatter_add(1, chosen[:, None], -gradient.sum(1, keepdim=True))


class TruncatedBackpropagation:
    """The pathwise gradient over a window of a few steps that ends in the value, as in SHAC (Xu et al., 2022).

    A window is a batch that starts on step `first`. Its gradient cannot explode, as a whole path's can.
    """

    def __init__(self, critic: Critic) -> None:
        self._critic, self._explorer = critic, critic.explorer
        self._engine = self._explorer.backend.for_another(_Truncated(self._explorer))

    def cost(self, first: int, window: Batch, trained: int, survival: float) -> Tensor:
        """A number with the gradient of the window's mean cost-to-go.

        Only the controls of the first `trained` steps get that gradient. The steps after them damp the value's error.
        """
        steps, paths = len(window.noise), self._engine.run(window, record=True, first=first)
        x, memory = paths.states[-1].clone().requires_grad_(), paths.memory
        slopes = gradients_of(self._critic.continuation(first + steps - 1, x, survival**steps), x)[0]
        memory[..., 1:] = slopes * self._explorer.horizon.discount ** (steps - 1)
        kept = rows_where((x.sum(1) + memory[-1].sum(1) + paths.costs[:, 0]).isfinite())
        if kept.is_cpu and not kept.any():
            return memory.new_zeros(())
        ones = torch.ones_like(paths.costs[kept, 0])

        def from_step(step: int) -> Tensor:
            rest = Batch(paths.states[step], window.noise[step:]).rows(kept)
            return self._engine.weighted_cost(rest, ones, first + step, memory[step, kept]) / len(ones)

        return from_step(0) - from_step(trained) if trained < steps else from_step(0)

    def random_search(self, first: int, window: Batch, survival: float, generator: torch.Generator) -> Tensor:
        """A number whose gradient pulls the window's first controls towards distant ones that do better over it.

        Each is held for a few steps. A gradient cannot see across a ridge, as between swinging left and swinging right.
        """
        explorer, paths, steps = self._explorer, len(window.initial), len(window.noise)
        raw, unit = explorer.policy.raw(explorer.times[first], window.initial), explorer.policy.output_unit
        held = 1 + int(torch.randint(min(_LONGEST_HOLD, max(steps // 2, 1)), (), generator=generator))
        with torch.no_grad():
            move = _REACH_IN_A_WINDOW * like(torch.randn(raw.shape, generator=generator), raw) - raw / unit
            offsets = raw.new_zeros(steps, 2 * paths, raw.shape[1])
            offsets[:held, paths:] = move * unit
            states, costs, _ = explorer.perturbed(window.rows(torch.arange(paths).repeat(2)), offsets, first)
            discounts = explorer.horizon.discount ** like(torch.arange(steps), raw)
            after = self._critic.continuation(first + steps - 1, states[-1], survival**steps)
            own, other = (discounts @ costs + discounts[-1] * after).chunk(2)
            gradient = _pull((own - other).relu() / held, move, unit).nan_to_num(0.0, 0.0, 0.0)
        return (raw * gradient).sum(1).mean()


class _Truncated(ExplorerTransition):
    """Ends in a linear model of the value. It remembers the discount so far, and that model's slopes."""

    def initial_memory(self, x: Tensor) -> Tensor:
        return pad(torch.zeros_like(x), (1, 0), value=1.0)

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        explorer, discount = self.explorer, memory[:, :1]
        raw = explorer.policy.raw(t, x)
        after, cost = explorer.step(t, dt, x, raw, torch.zeros_like(raw), z)
        memory = torch.cat([explorer.horizon.discount * discount, memory[:, 1:]], dim=1)
        return after, memory, {"cost": discount[:, 0] * cost.to(x)}

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        return {"cost": (memory[:, 1:] * x).sum(1)}
