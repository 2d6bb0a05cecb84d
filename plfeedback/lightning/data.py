"""The streams of initial states and noise."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import chain, islice
from operator import call, is_not
from typing import TypeVar, cast

import torch
from lightning.pytorch import LightningDataModule

from plfeedback.base.errors import PLFeedbackWarning, unknown_name
from plfeedback.base.threads import one_ahead
from plfeedback.base.validators import count
from plfeedback.lightning import compat
from plfeedback.lightning.base import EPOCH, TrainingModule
from plfeedback.model.recipe import DECLARED
from plfeedback.simulation.paths import Batch, Stream

T = TypeVar("T")

_NUMBERS_HELD_OUT = 1 << 19
_NUMBERS_TESTED = 1 << 22
"""In each scramble."""
_NUMBERS_DRAWN_TOGETHER, _MOST_DRAWN_AHEAD = 1 << 19, 1 << 24
_GROUPS = (20, 10, 5, 2, 1)
"""How many batches may be drawn together. Each divides an epoch."""


class TrajectoryDataModule(LightningDataModule):
    """Streams paths for the `PolicyModule` that it is used with.

    A batch holds `(batch, state)` starts as `initial`, and `(steps, batch, normals)` draws as `noise`. A training batch
    is a pure function of the seed, the rank and the iteration, so ranks never share paths and a resumed run never
    repeats them. Validation uses the same held-out paths each time, and a test uses paths that neither has seen.

    Args:
        batch_size: Paths in one iteration, and in a prediction. By default, the recipe's.
        noise: sobol or independent, for training. By default, the recipe's.

    Example:
        >>> from plfeedback import TrajectoryDataModule
        >>> TrajectoryDataModule(batch_size=256).hparams.batch_size
        256
    """

    def __init__(self, batch_size: int | None = None, noise: str | None = None) -> None:
        super().__init__()
        if noise is not None and noise not in DECLARED["noise"]["choices"]:
            raise unknown_name("noise", noise, DECLARED["noise"]["choices"])
        self.batch_size, self.noise = None if batch_size is None else count("batch_size", batch_size), noise
        self.hparams.update(batch_size=self.batch_size, noise=noise)

    @property
    def _module(self) -> TrainingModule:
        assert self.trainer is not None, "A TrajectoryDataModule follows the module of the Trainer that it is given to."
        return cast(TrainingModule, self.trainer.lightning_module)

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._tell_the_module()

    def _tell_the_module(self) -> None:
        """Its settings are what loggers, checkpoints and a run's config record."""
        module = self._module
        for name in ("batch_size", "noise"):
            if (ours := getattr(self, name)) not in (None, theirs := getattr(module.settings, name)):
                if name in module.given_settings:
                    message = f"{name} is {theirs} for the module and {ours} for the data module, whose value is used."
                    warnings.warn(message, PLFeedbackWarning, stacklevel=2)
                module.change_settings(**{name: ours})

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return self._module.simulator.on_device(batch)

    def train_dataloader(self) -> Batches:
        self._tell_the_module()
        return training(self._module)

    def val_dataloader(self) -> Batches:
        return held_out(self._module)

    def test_dataloader(self) -> Batches:
        return fresh(self._module)

    def predict_dataloader(self) -> Batches:
        return samples(self._module, self.batch_size)


class Batches:
    """An iterable with a length, which keeps Lightning from fetching ahead."""

    def __init__(self, module: TrainingModule, batches: Callable[[], Iterator[Batch]], length: int) -> None:
        self._module, self._batches, self._length = module, batches, length

    def __iter__(self) -> Iterator[Batch]:
        # Converted here, since starts are drawn in float64, which not every device has.
        return (self._module.simulator.on_device(batch) for batch in self._batches())

    def __len__(self) -> int:
        return self._length


def training(module: TrainingModule) -> Batches:
    settings, trainer = module.settings, module.trainer

    def batches() -> Iterator[Batch]:
        source = sources()
        size = source.training_size(settings.batch_size)
        simulator, key = module.simulator, (settings.seed, Stream.TRAINING, trainer.global_rank)
        numbers = size * (source.steps * (source.noise_dim + source.extra_normals) + source.initial.dim)
        group = next((each for each in _GROUPS if each * numbers <= _NUMBERS_DRAWN_TOGETHER), 1)
        first = 0 if compat.repeats_batches(trainer) else trainer.global_step * trainer.accumulate_grad_batches
        # A resumed run has the same groups, and so the same rounding.
        groups = (range(n, n + group) for n in range(first - first % group, first + EPOCH, group))
        draw = partial(source.batches, size, key)
        # Drawing ahead uses a core that the optimiser's step leaves idle.
        if simulator.backend.is_compiled and numbers <= _MOST_DRAWN_AHEAD:
            drawn = chain.from_iterable(one_ahead(lambda group: [*map(simulator.on_device, draw(group))], groups))
        else:
            drawn = chain.from_iterable(map(draw, groups))
        return islice(drawn, first % group, first % group + EPOCH)

    sources = _for_the_laws(module, lambda: module.simulator.path_source(sobol=settings.noise == "sobol"))
    return Batches(module, batches, EPOCH)


def held_out(module: TrainingModule) -> Batches:
    budget = module.simulator.backend.affordable(_NUMBERS_HELD_OUT, slowdown=2)

    def drawing() -> list[Callable[[], Batch]]:
        source = module.simulator.path_source()
        size = source.paths_within(budget, 128, 1024)
        draws = source.held_out(size, module.settings.seed, is_mean=module.problem.objective.is_mean)
        # Drawn once if they are small, and otherwise each time.
        return [*map(cache, draws)] if source.paths_within(4 * budget, 1, size) == size else draws

    current = _for_the_laws(module, drawing)
    return Batches(module, lambda: map(call, current()), len(current()))


def fresh(module: TrainingModule) -> Batches:
    source, budget = module.simulator.path_source(), module.simulator.backend.affordable(_NUMBERS_TESTED, slowdown=4)
    draws = source.test(source.paths_within(budget, 128, 8192), module.settings.seed)
    return Batches(module, partial(map, call, draws), len(draws))


def samples(module: TrainingModule, asked: int | None = None) -> Batches:
    """One batch of independent paths for each process."""
    paths, key = asked or module.settings.batch_size, (module.settings.seed, Stream.SAMPLES, module.global_rank)
    if not asked and ("batch_size" not in module.given_settings or module.iterations_done):  # That size is training's.
        paths = module.simulator.path_source().distinct_samples(paths)
    return Batches(module, lambda: iter([module.simulator.path_source(sobol=False).samples(paths, key)]), 1)


def _for_the_laws(module: TrainingModule, make: Callable[[], T]) -> Callable[[], T]:
    """Keeps what `make` gives, until a callback replaces the problem's initial law or its law of noise."""

    def laws() -> tuple[object, object]:
        problem = module.simulator.problem
        return problem.initial, getattr(problem, "noise_law", None)

    known, made = laws(), make()

    def current() -> T:
        nonlocal known, made
        module.simulators.follow_changes(quickly=True)
        if any(map(is_not, known, laws())):
            known, made = laws(), make()
        return made

    return current
