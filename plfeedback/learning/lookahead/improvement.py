"""Which way to move a policy's raw outputs, given the critic's value.

`QValueComparison` looks one step ahead, as policy iteration does (Howard, 1960), and needs no derivative of the
problem. `TruncatedBackpropagation` differentiates a few steps, and suits a smooth problem whose gradient would explode.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from plfeedback.base.devices import rows_where
from plfeedback.base.precision import like
from plfeedback.learning.lookahead.critic import Critic
from plfeedback.learning.lookahead.exploration import FORCED, Explorer, ExplorerTransition, Stage
from plfeedback.learning.values.bellman import gradients_of
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.scan import Scan, repeated
from plfeedback.simulation.transition import Costs

_REACH, _WIDE_REACH, _REACH_IN_A_WINDOW = 1.5, 2.5, 3.0
"""The spreads of the raw outputs that a random search tries, in their units."""
_TRIES = 8
_LONGEST_HOLD = 8
"""In a window, the steps for which a random search may hold its control."""
_WEIGHT_OF_LOSERS = 0.3
"""Of the amounts of a candidate that is not chosen."""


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
        unit, gradient = explorer.policy.output_unit, torch.zeros_like(raw)
        near, far = like(torch.randn(2, *raw.shape, generator=generator), raw) * explorer.is_amount
        size, tries = stage.difference_step * unit, {}
        if not differentiates and (explorer.choices or stage.random_search):
            tries["own"] = offsets
        if explorer.has_amounts and not differentiates:
            tries["up"], tries["down"] = offsets + size * near, offsets - size * near
        if explorer.has_amounts and stage.random_search and stage.searches_widely:
            moves = _WIDE_REACH * like(torch.randn(_TRIES, *raw.shape, generator=generator), raw) - raw / unit
            tries["wide"] = moves * unit
        elif explorer.has_amounts and stage.random_search:
            moves = _REACH * far - explorer.is_amount * raw / unit
            tries["far"] = offsets + moves * unit
        found = self._q_values_of_each(tries)
        q_values = found.get("own", weights)
        if differentiates:
            with torch.enable_grad():
                q_values = self._q_values(offsets.requires_grad_())
                gradient = gradients_of(weights * q_values, offsets)[0].sum(0)
        if "up" in found:  # Along one random direction for each state, as in Nesterov and Spokoiny (2017).
            gradient = (weights * (found["up"] - found["down"])).sum(0)[:, None] * near / (2 * size)
        if "far" in found:  # Amounts from anywhere in the set pull where they do better, across plateaus and ridges.
            gradient += stage.random_search * _pull((weights * (q_values - found["far"]).relu()).sum(0), moves, unit)
        if "wide" in found:  # The best of several pulls, since a single one seldom finds a narrow gain.
            gains, best = (q_values[0] - found["wide"]).nan_to_num(0.0, 0.0, 0.0).relu().max(0)
            gradient += stage.random_search * _pull(gains, moves[best, torch.arange(len(raw), device=raw.device)], unit)
        for index, choice in enumerate(explorer.choices):
            tried = options[..., index]
            chosen = (tried * is_chosen).sum(0) // is_chosen.sum(0).clamp(min=1)
            gradient[:, choice.outputs] = _ranking(raw[:, choice.outputs], chosen, tried, q_values.detach())
        return gradient, (weights * q_values.detach()).sum(0)

    def _q_values_of_each(self, tries: dict[str, Tensor]) -> dict[str, Tensor]:
        """In one call, whose fixed cost is as large as its work."""
        found = self._q_values(torch.cat([*tries.values()])).split([*map(len, tries.values())]) if tries else ()
        return dict(zip(tries, found, strict=True))

    def _alternatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """For `(alternatives, batch)`: the offsets that force them, the resulting options, and the policy's own."""
        explorer, raw = self._explorer, self._raw
        table = explorer.forced_options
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


class QValues:
    """The cost of one or two steps and the critic's value after them, as the objective judges those over some draws."""

    def __init__(self, critic: Critic) -> None:
        self.critic, self.explorer = critic, critic.explorer
        self._scans: dict[tuple[int, ...], Scan] = {}

    def at(
        self, step: int, survival: float, x: Tensor, raw: Tensor, noise: Tensor, baseline: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """The function from `(alternatives, batch, outputs)` offsets to `(alternatives, batch)` Q-values.

        Args:
            noise: `(steps, draws, batch, noise)`. A second step follows the policy.
            baseline: `(batch,)` Q-values from which a risk is measured.
        """
        steps, draws, *_ = noise.shape
        if (key := (steps, draws, survival < 1)) not in self._scans:
            self._scans[key] = self.critic.scan(partial(self._of_rows, *key), ends_apart=steps)
        numbers = torch.stack([baseline, torch.full_like(baseline, survival)], dim=1)
        given = torch.cat([numbers, x, raw, noise.permute(2, 0, 1, 3).flatten(1)], dim=1)

        def q_values(offsets: Tensor) -> Tensor:
            rows = repeated(given, len(offsets)), offsets.flatten(0, 1)[None]
            return self._scans[key].apart(*rows, first=step).view(len(offsets), -1)

        return q_values

    def _of_rows(
        self, steps: int, draws: int, may_end: bool, step: int, t: Tensor, carry: Tensor, given: Tensor, offset: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A row holds all its draws, so that a trace works out the control once for them."""
        numbers, noise = given.tensor_split([2 + self.explorer.problem.state_dim + offset.shape[1]], dim=1)
        baseline, survival, x, raw = numbers.repeat(draws, 1).tensor_split([1, 2, -offset.shape[1]], dim=1)
        noise = noise.reshape(len(given), steps, draws, noise.shape[1] // (steps * draws)).permute(1, 2, 0, 3)
        chance = survival[:, 0] if may_end else 1.0
        costs = self._ahead(step, t, x.clone(), raw, offset.repeat(draws, 1), noise.flatten(1, 2).unbind(), chance)
        return carry, self.critic.penalty(costs.to(x) - baseline[:, 0]).view(draws, -1).mean(0)[:, None]

    def _ahead(
        self, step: int, t: Tensor, x: Tensor, raw: Tensor, offset: Tensor, z: Sequence[Tensor], chance: float | Tensor
    ) -> Tensor:
        explorer = self.explorer
        x, cost = explorer.step(t, explorer.dt, x, raw, offset, z[0])
        if len(z) == 1:
            return cost + self.critic.continuation(step, x, chance)
        raw = explorer.policy.raw(t := explorer.times[step + 1], x)
        rest = self._ahead(step + 1, t, x, raw, torch.zeros_like(raw), z[1:], chance)
        return cost + explorer.horizon.continuation(rest, x, chance)


class QValueComparison(Comparison):
    """Takes its Q-values from the critic. `QValues.at` explains the arguments."""

    def __init__(
        self, q_values: QValues, stage: Stage, step: int, x: Tensor, raw: Tensor, noise: Tensor, baseline: Tensor
    ) -> None:
        super().__init__(q_values.explorer, stage, step, x, raw)
        self._of_offsets = q_values.at(step, stage.survival, x, raw, noise, baseline)

    def _q_values(self, offsets: Tensor) -> Tensor:
        return self._of_offsets(offsets)


class Contest(QValueComparison):
    """Moves each of a policy's candidates down its own well of the Q-value, and ranks them.

    Args:
        raw: `(candidates, batch, outputs)`.
        noise: A second step, if it has one, shows shallow wells that the critic smooths over.
    """

    def __init__(
        self, q_values: QValues, stage: Stage, step: int, x: Tensor, raw: Tensor, noise: Tensor, baseline: Tensor
    ) -> None:
        x, noise, baseline = x.repeat(len(raw), 1), noise.repeat(1, 1, len(raw), 1), baseline.repeat(len(raw))
        super().__init__(q_values, stage.for_candidates(), step, x, raw.flatten(0, 1), noise, baseline)

    def gradients(self, scores: Tensor, generator: torch.Generator, *, differentiates: bool) -> tuple[Tensor, Tensor]:
        """By the raw outputs, and by the `(batch, candidates)` scores."""
        gradient, costs = self._gradient_and_costs(generator, differentiates)
        chosen, shape = scores.argmax(1), scores.T.shape
        numbers = torch.arange(shape[0], device=scores.device)[:, None].expand(shape)
        weights = torch.where((numbers == chosen)[..., None], 1.0, _WEIGHT_OF_LOSERS * self._explorer.is_amount)
        return weights * gradient.view(*shape, -1), _ranking(scores, chosen, numbers, costs.view(shape))


def _pull(gains: Tensor, move: Tensor, unit: Tensor) -> Tensor:
    """The gradient that draws raw outputs along `(batch, outputs)` moves in their units, by what each gains."""
    return -gains[:, None] * move / (move.norm(dim=1, keepdim=True).clamp(min=1.0) * unit)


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
        self._scans = {may_end: critic.scan(partial(self._of_rows, may_end), 1) for may_end in (False, True)}

    def _of_rows(self, may_end: bool, step: int, _: Tensor, carry: Tensor, x: Tensor, chance: Tensor) -> Any:
        return carry, self._critic.continuation(step, x, chance[:, 0] if may_end else 1.0)[:, None]

    def _continuation(self, step: int, x: Tensor, survival: float) -> Tensor:
        return self._scans[survival < 1].apart(x[None], x.new_full((1, len(x), 1), survival), first=step)[0, :, 0]

    def cost(self, first: int, window: Batch, trained: int, survival: float) -> Tensor:
        """A number with the gradient of the window's mean cost-to-go.

        Only the controls of the first `trained` steps get that gradient. The steps after them damp the value's error.
        """
        steps, paths = len(window.noise), self._engine.run(window, record=True, first=first)
        x, memory = paths.states[-1].clone().requires_grad_(), paths.memory[0].clone()
        slopes = gradients_of(self._continuation(first + steps - 1, x, survival**steps), x)[0]
        memory[:, 1:] = slopes * self._explorer.horizon.discount ** (steps - 1)
        kept = rows_where((x.sum(1) + memory.sum(1) + paths.costs[:, 0]).isfinite())
        if not (kept.is_cpu and kept.all()):
            if kept.is_cpu and not kept.any():
                return memory.new_zeros(())
            window, memory = window.rows(kept), memory[kept]
        weights = paths.costs.new_full((len(memory),), 1 / len(memory))
        return self._engine.through_first_steps(trained, window, weights, first, memory)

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
            after = self._continuation(first + steps - 1, states[-1], survival**steps)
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
