"""The one loop that fits a value function to a fixed policy, in rounds of regression on fresh paths.

Each round's targets are less noisy for the value of the last. Where pathwise gradients can be trusted, the network's
gradient is fitted to them too. That is Sobolev training (Czarnecki and others, 2017), known in finance as differential
regression (Huge and Savine, 2020).
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from plfeedback.base.precision import precise
from plfeedback.base.progress import progress
from plfeedback.learning.scaling import mean_and_spread
from plfeedback.learning.values.bellman import Bellman, gradients_of
from plfeedback.learning.values.network import ValueNetwork
from plfeedback.learning.values.samples import Round, Targets, ValueSample, is_recursive
from plfeedback.simulation.paths import Stream, generator_for, seeded
from plfeedback.simulation.simulator import Simulator

_VALUE_WEIGHT = 0.1
"""Of the squared error in the cost, beside that in its gradient."""
_OUTLIER = 30.0
"""Gradients over this many times the typical one, as on an unstable path, are cut down to that."""
_STILL, _DOMINANT = 0.9, 3.0
"""The gradient by a state is not fitted if that has one value at this share of the points, and is so much steeper."""
_ROWS = 4096
"""Points that are valued at once."""
_SORTED = 1 << 18
"""The most points that a quantile is taken from."""


def fit_value(
    sample_class: type[ValueSample],
    simulator: Simulator,
    seed: int,
    *,
    is_smooth: bool,
    start: ValueNetwork | None = None,
) -> ValueNetwork:
    """The objective of the costs that remain under the simulator's policy.

    Args:
        is_smooth: Whether pathwise gradients can be trusted. If not, only the costs are fitted.
        start: The value of a related policy. A copy of it is refitted, by half of the last round.
    """
    key, network = (seed, Stream.VALUE), start and _copy_of(start)
    generator, rounds = generator_for(*key), list(enumerate(sample_class.rounds))[-1 if start else 0 :]
    bellman = Bellman(simulator, network) if network else None  # One serves all rounds, and so do its traces.
    with progress("learning the value", 2 * len(rounds)) as advance:
        for number, round in rounds:
            sample = sample_class(simulator, (*key, number), generator)
            extras: tuple[str, ...] = network.extras if network else sample.extras()
            inputs, jacobians = sample.inputs(extras, sample.states, is_smooth)
            if network is None or bellman is None:
                with seeded(*key):
                    network = sample.network_class(simulator.problem, simulator.grid, extras, inputs.shape[2])
                bellman = Bellman(simulator, network.to(inputs))
            network.requires_grad_(False)
            targets = sample.targets(bellman, round, is_smooth)
            advance()
            if not number:
                _set_scales(network, inputs.flatten(0, 1), targets)
            iterations = simulator.effort.iterations(round.iterations) // (2 if start else 1)
            regression = _Regression(sample, network, inputs, jacobians, round._replace(iterations=iterations))
            regression.fit(targets if is_recursive(simulator.problem.objective) else regression.as_risks(targets))
            advance()
        assert bellman is not None
        sample.finish(bellman, round)
    return bellman.network


class _Regression:
    """Least squares at one round's dates and states, in the network's units."""

    def __init__(
        self, sample: ValueSample, network: ValueNetwork, inputs: Tensor, jacobians: Tensor, round: Round
    ) -> None:
        (steps, paths), dim = inputs.shape[:2], jacobians.shape[3]
        self._sample, self._network, self._round = sample, network, round
        self._times, self._paths = network.times(torch.arange(steps).to(inputs)), paths
        self._inputs, self._jacobians = network.standardised(inputs).flatten(0, 1), jacobians.flatten(0, 1)
        if jacobians.numel():
            self._jacobians = self._jacobians * network.gain[dim:, None] / network.gain[:dim]

    def fit(self, targets: Targets) -> None:
        network, dim = self._network, self._jacobians.shape[2]
        self._set_levels(network, targets.costs)
        columns = [((targets.costs - network.levels[:, None]) / network.unit).nan_to_num(0.0, 0.0, 0.0).reshape(-1, 1)]
        if targets.gradients is not None:
            gradients = targets.gradients.flatten(0, 1) / (network.gain[:dim] * network.unit)
            is_fitted = _informative(self._inputs, gradients)
            columns += [_clipped(gradients * is_fitted), self._jacobians.flatten(1).nan_to_num(0.0, 0.0, 0.0)]

        def losses(times: Tensor, inputs: Tensor, cost: Tensor, *differentials: Tensor) -> Tensor:
            values, by_input = network.with_gradients(times, inputs)
            misfit = (values - cost[:, 0]).square()
            if not differentials:
                return misfit
            (gradient, jacobian), by_state = differentials, by_input[:, :dim]
            if jacobian.shape[1]:  # The chain rule, through the extras.
                by_state = by_state + (by_input[:, dim:, None] * jacobian.unflatten(1, (-1, dim))).sum(1)
            return (by_state * is_fitted - gradient).square().sum(1) + _VALUE_WEIGHT * misfit

        self._minimise(network, losses, columns)
        self._set_levels(network, targets.costs)

    def as_risks(self, targets: Targets) -> Targets:
        """Targets whose mean is the objective, from a second network that learns its threshold in each state.

        The objective is the least, over thresholds, of the threshold plus the mean penalty on the excess over it
        (Ben-Tal and Teboulle, 2007).
        """
        network, objective = _copy_of(self._network), self._network.problem.objective
        self._set_levels(network, targets.costs)

        def losses(times: Tensor, inputs: Tensor, cost: Tensor) -> Tensor:
            values = network.with_gradients(times, inputs)[0]
            return values + objective.penalty(cost[:, 0] - network.unit * values) / network.unit

        self._minimise(network, losses, [(targets.costs - network.levels[:, None]).reshape(-1, 1)])
        thresholds = self._values(network) + network.levels[:, None]
        excess = (targets.costs - thresholds).requires_grad_()
        (weights,) = gradients_of(penalties := objective.penalty(excess), excess)
        gradients = None if targets.gradients is None else weights[:, :, None] * targets.gradients
        return Targets(thresholds + penalties.detach(), gradients)

    def _minimise(self, network: ValueNetwork, losses: Callable[..., Tensor], columns: list[Tensor]) -> None:
        """Lower the mean of `losses(times, inputs, *columns)`, by the simulator's engine. Each is `(points, any)`."""
        from plfeedback.learning.soap import descend  # Slow to import.

        sample, columns = self._sample, [self._inputs, *columns]
        points, widths = torch.cat(columns, dim=1), [each.shape[1] for each in (self._times, *columns)]
        parameters = [each.requires_grad_() for each in network.parameters() if each.numel()]

        def of_rows(rows: Tensor) -> Tensor:
            return losses(*rows.split(widths, dim=1))

        def rows_at(chosen: Tensor) -> Tensor:
            chosen = chosen.to(points.device)
            return torch.cat([self._times.index_select(0, chosen // self._paths), points.index_select(0, chosen)], 1)

        mean_loss = sample.simulator.backend.mean_over_rows(of_rows, parameters, rows_at(torch.arange(2) % len(points)))

        def on_a_batch(_: int) -> Tensor:
            return mean_loss(rows_at(torch.randint(len(points), (sample.batch_size,), generator=sample.generator)))

        with sample.simulator.threads():
            compiled = sample.simulator.backend.is_compiled
            descend(parameters, on_a_batch, self._round.iterations, self._round.rate, compiled=compiled)
        network.requires_grad_(False)

    def _values(self, network: ValueNetwork) -> Tensor:
        """`(dates, paths)`, less the levels."""
        dates, inputs = max(_ROWS // self._paths, 1), self._inputs.unflatten(0, (-1, self._paths))
        parts = zip(self._times.split(dates), inputs.split(dates), strict=True)
        return torch.cat([network.of_standardised(*part) for part in parts])

    def _set_levels(self, network: ValueNetwork, costs: Tensor) -> None:
        network.levels.copy_((costs - self._values(network)).nanmean(1))


def _copy_of(network: ValueNetwork) -> ValueNetwork:
    return copy.deepcopy(network, {id(network.problem): network.problem})


def _set_scales(network: ValueNetwork, inputs: Tensor, targets: Targets) -> None:
    """The unit is the size of what is fitted: of the gradients by standardised states, or else of the costs."""
    mean, spread = mean_and_spread(inputs)
    network.shift.copy_(mean)
    network.gain.copy_(1 / spread)
    if targets.gradients is None:
        network.unit.fill_(targets.costs.std(1).square().mean().sqrt().item() or 1.0)
        return
    gradients = targets.gradients.flatten(0, 1) / network.gain[: targets.gradients.shape[2]]
    size = precise(_clipped(gradients * _informative(inputs, gradients)).norm(dim=1)).square().mean().sqrt().item()
    noise = (targets.costs - targets.costs.mean(1, keepdim=True)).abs().mean().item()
    network.unit.fill_(max(size, 0.1 * noise) or 1.0)


def _informative(inputs: Tensor, gradients: Tensor) -> Tensor:
    """`(state,)` ones and zeros. A steep gradient by a flag that is seldom raised would drown those that matter."""
    states, sizes = inputs[:, : gradients.shape[1]], gradients.nan_to_num(0.0, 0.0, 0.0).abs().mean(0)
    is_still = (states == states.median(0).values).to(sizes).mean(0) > _STILL
    rest = (sizes * ~is_still).max()
    return (~(is_still & (sizes > _DOMINANT * rest) & (rest > 0))).to(sizes)


def _clipped(gradients: Tensor) -> Tensor:
    gradients = gradients.nan_to_num(0.0, 0.0, 0.0)
    sizes = gradients.abs().amax(1, keepdim=True)
    typical = sizes[sizes > 0][:: 1 + len(sizes) // _SORTED].quantile(0.9) if sizes.any() else 1.0
    return gradients * (_OUTLIER * typical / sizes.clamp(min=1e-30)).clamp(max=1.0)
