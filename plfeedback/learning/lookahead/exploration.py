"""Simulates a policy whose raw outputs are now and then perturbed, on a schedule that fades in a training's course."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from plfeedback.base.devices import rows_where, sent
from plfeedback.base.precision import like
from plfeedback.learning.formulation import HowToLearn
from plfeedback.model.discrete_controls import choices_in
from plfeedback.model.scheme import ClosedLoop, Step
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.engine import Engine
from plfeedback.simulation.modes import in_mode
from plfeedback.simulation.paths import Batch
from plfeedback.simulation.simulator import Simulator
from plfeedback.simulation.transition import Costs, Transition

_GROWING, _FIRST_HORIZON = 0.45, 2.0
"""The share of a training in which the horizon grows, and the steps that it starts from."""
_SHORTENING, _SEARCHING = 0.6, 0.7
"""The shares of a training after which each perturbation lasts a single step, and the random search ends."""
_CONTESTING = 0.5
"""The share of a training after which a policy's candidates compete. Until then the value's wells are too vague."""
_FINEST_STEP = 0.1
_DETOURS = 0.6
_LIFETIMES = 3
"""A path is followed for this many horizons."""
FORCED = 1e6
"""Added to an option's score, this makes it the choice wherever it is allowed."""
_PERTURBATION, _DETOUR = 2.0, 5.0
"""In units of the raw outputs."""
_MOST_COMBINATIONS = 32
"""With more ways to combine the choices, each is varied alone."""


class Stage(NamedTuple):
    """The settings of one iteration."""

    steps: int
    """For how many steps a path is followed."""
    survival: float
    """The chance that a path outlives a step. Below 1, the problem ends at a random time, with its terminal cost."""
    exploration: float
    """The share of the steps whose controls are perturbed."""
    longest: float
    """The most steps that one perturbation lasts. Late in training, far states would only blunt the value."""
    difference_step: float
    """The size of a central difference, in units of the raw outputs."""
    weight_of_others: float
    """Of the options that were not chosen, when amounts are improved."""
    random_search: float
    """The weight of the pull towards distant amounts that do better. It ends early, since noise would bias it."""
    critic_rate: float
    """The share of its full learning rate that the value has."""
    detours: float = 0.0
    """The share of the paths that begin with one long perturbation, and so reach states far from the policy's own."""
    searches_widely: bool = False
    """Whether the random search pulls towards the best of several amounts."""
    is_a_contest: bool = False
    """Whether a policy's candidates are trained, if it has several."""

    def for_candidates(self) -> "Stage":
        """Each must keep to its own well of the Q-value. A random search or a wide difference would merge them."""
        return self._replace(difference_step=_FINEST_STEP, random_search=0.0)


def stage_at(progress: float, steps: int, *, grows: bool, roams: bool = False) -> Stage:
    """After this share of a training on a grid of so many steps. `LookaheadEstimator` explains the flags."""

    def fading(first: float, last: float) -> float:
        return float(first * (last / first) ** progress)

    # A horizon that grows is a discount that rises (François-Lavet, Fonteneau and Ernst, 2015).
    survival = 1.0
    if grows and progress < _GROWING:
        horizon = _FIRST_HORIZON + (steps / 2) * (progress / _GROWING) ** 2
        steps, survival = min(steps, math.ceil(_LIFETIMES * horizon) + 1), 1 - 1 / horizon
    return Stage(
        steps=steps,
        survival=survival,
        exploration=fading(0.2, 0.05),
        longest=max(steps / 8, 1) ** min(max(2 - 2 * progress / _SHORTENING, 0), 1),
        difference_step=fading(1.0, _FINEST_STEP),
        weight_of_others=fading(0.3, 0.02),
        random_search=2 * max(1 - progress / _SEARCHING, 0),
        critic_rate=max(1 - progress, 0.02),
        searches_widely=roams,
        is_a_contest=progress >= _CONTESTING,
        detours=roams * _DETOURS * min(max(3 - 3 * progress / _SHORTENING, 0), 1),
    )


class Trajectories(NamedTuple):
    states: Tensor
    """`(steps + 1, paths, state)`."""
    inputs: Tensor
    """`(steps, paths, any)` inputs of the value: the state, and then any features of the problem's own."""
    costs: Tensor
    """`(steps, paths)`, with no discount."""
    noise: Tensor
    """`(steps, paths, normals)`."""
    is_exploring: Tensor
    """`(steps, paths)`: whether the control was perturbed."""
    weights: Tensor
    """`(steps, 1)`: how much each date matters. Their mean is 1."""
    survival: float
    """That of the stage which they belong to."""


class Explorer:
    """A simulator's problem, scheme and policy, with the raw outputs in place of the controls.

    Attributes:
        is_amount: For each raw output: 1, or 0 for the score of an option.
        extras: What the value reads beside the state, and `inputs` how many numbers that makes in all.
    """

    def __init__(self, simulator: Simulator) -> None:
        assert isinstance(simulator.policy, ScaledPolicy)
        self.simulator, self.problem, self.grid = simulator, simulator.problem, simulator.grid
        self.policy = in_mode(simulator.policy, simulator.policy.training)
        self.policy._is_relaxed = False  # Looking ahead needs no fractions.
        self.horizon = HowToLearn.of(self.problem).horizon(self.grid)
        self.choices = choices_in(self.problem.controls)
        self.is_amount = torch.ones(self.policy.output_dim, dtype=simulator.dtype, device=simulator.device)
        for choice in self.choices:
            self.is_amount[choice.outputs] = 0.0
        self.has_amounts = bool(self.is_amount.any())
        self.times, self.dt = self.grid.times(self.is_amount), self.is_amount.new_tensor(self.grid.dt)
        start = self.problem.initial.transform(torch.ones(2, self.problem.initial.noise_dim)).to(simulator.dtype)
        start = start.to(simulator.device)
        features = self.problem.features(self.times[0], start)
        self.extras = () if features is start else ("features",)
        self.inputs = self.problem.state_dim + len(self.extras) * features.shape[1]
        self.backend = simulator.backend

    @cached_property
    def forced_options(self) -> Tensor:
        """`(alternatives, outputs)`: ones on the options that each forces."""
        places = [range(each.outputs.start, each.outputs.stop) for each in self.choices]
        is_few = math.prod(map(len, places)) <= _MOST_COMBINATIONS
        forced = list(itertools.product(*places)) if is_few else [(place,) for each in places for place in each]
        return like(one_hot(torch.tensor(forced, dtype=torch.long), len(self.is_amount)).sum(1), self.is_amount)

    @cached_property
    def _perturbed(self) -> Engine:
        return self.backend.for_another(_Perturbed(self))

    def step(self, t: Tensor, dt: Tensor, x: Tensor, raw: Tensor, offset: Tensor, z: Tensor) -> Step:
        """One step from `raw + offset`, with no discount. A scheme that reads the policy again gets the same offset."""
        policy = self.policy
        u = policy.control(t, x, raw + offset)

        def feedback(time: Tensor, state: Tensor) -> Tensor:
            return u if time is t and state is x else policy.control(time, state, policy.raw(time, state) + offset)

        return self.simulator.scheme.step(ClosedLoop(self.problem, feedback), t, dt, x, z)

    @torch.no_grad()
    def trajectories(self, batch: Batch, stage: Stage, generator: torch.Generator) -> Trajectories:
        """The batch's paths, which may end before the grid does. One that is not finite is left out."""
        offsets, is_exploring = self.offsets(len(batch.noise), len(batch.initial), stage, generator)
        (states, costs, features), noise = self.perturbed(batch, offsets), batch.noise
        kept = (states.sum((0, 2)) + costs.sum(0) + features.sum((0, 2))).isfinite()
        if not kept.is_cpu or (kept.any() and not kept.all()):
            parts, rows = (states, costs, features, noise, is_exploring), rows_where(kept)
            states, costs, features, noise, is_exploring = (each[:, rows] for each in parts)
        weights = sent(self.date_weights(len(costs)), costs.device)
        inputs = torch.cat([states[:-1], features], 2)
        return Trajectories(states, inputs, costs, noise, is_exploring, weights, stage.survival)

    def date_weights(self, steps: int) -> Tensor:
        """Those of `Trajectories`, on the CPU."""
        weights = self.horizon.discount ** torch.arange(steps, dtype=self.is_amount.dtype)[:, None]
        return weights / weights.mean()

    def perturbed(self, batch: Batch, offsets: Tensor, first: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """The states, and each step's cost and features, with `(steps, paths, outputs)` offsets to the raw outputs."""
        batch = Batch(batch.initial, torch.cat([batch.noise, offsets], 2))
        result = self._perturbed.run(batch, record=True, first=first)
        return result.states, result.memory[1:, :, 0], result.memory[1:, :, 1:]

    def offsets(self, steps: int, paths: int, stage: Stage, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A perturbation may last for several steps, since one short step may move little."""
        amounts, unit = self.is_amount, self.policy.output_unit
        length = int(stage.longest ** torch.rand((), generator=generator).item() ** 2)
        blocks = (torch.arange(steps) + torch.randint(length, (), generator=generator)) // length
        shape = (int(blocks[-1]) + 1, paths)
        is_exploring = torch.rand(shape, generator=generator) < stage.exploration
        normals = torch.zeros(*shape, len(amounts))
        normals[is_exploring] = torch.randn(int(is_exploring.sum()), len(amounts), generator=generator)
        offsets = like(normals, amounts) * torch.where(amounts > 0, _PERTURBATION * unit, FORCED)
        offsets, is_exploring = offsets[sent(blocks, amounts.device)], sent(is_exploring[blocks], amounts.device)
        if stage.detours:
            lengths = torch.randint(steps, (paths,), generator=generator)
            lengths *= torch.rand(paths, generator=generator) < stage.detours
            is_away = sent(torch.arange(steps)[:, None] < lengths, amounts.device)
            ways = like(torch.randn(paths, len(amounts), generator=generator), amounts) * _DETOUR * unit
            return torch.where(is_away[..., None], ways, offsets), is_exploring | is_away
        return offsets, is_exploring


class ExplorerTransition(Transition):
    """A transition that takes an explorer's steps. It works on raw outputs, and so records no control."""

    def __init__(self, explorer: Explorer) -> None:
        super().__init__(explorer.problem, explorer.simulator.scheme, explorer.policy)
        self.explorer = explorer

    def control(self, t: Tensor, x: Tensor, memory: Tensor) -> Tensor:
        return x[:, :0]


class _Perturbed(ExplorerTransition):
    """Adds offsets, which follow a step's own noise, to the raw outputs. It remembers the step's cost and features."""

    @property
    def normals(self) -> int:
        return super().normals + self.explorer.policy.output_dim

    def initial_memory(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[0], 1 + self.explorer.inputs - x.shape[1])

    def step(self, t: Tensor, dt: Tensor, x: Tensor, memory: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Costs]:
        explorer, own = self.explorer, super().normals
        after, cost = explorer.step(t, dt, x, explorer.policy.raw(t, x), z[:, own:], z[:, :own])
        features = [self.problem.features(t, x)] if explorer.extras else []
        return after, torch.cat([cost[:, None].to(x), *features], dim=1), {}

    def terminal_costs(self, x: Tensor, memory: Tensor) -> Costs:
        return {}
