"""The stream of initial states and noise."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar, cast

import torch
from lightning.pytorch import LightningDataModule

from plfeedback.analysis.replicates import paths_within
from plfeedback.simulation.noise import Batch, Stream
from plfeedback.simulation.threads import one_ahead
from plfeedback.training.module import EPOCH, PolicyModule

T = TypeVar("T")

VALIDATION_SCRAMBLES = 8


class TrajectoryDataModule(LightningDataModule):
    """Streams batches for the `PolicyModule` that it is trained with, whose settings it follows.

    A training batch is a pure function of the seed, the rank and the iteration, so ranks never share paths and a
    resumed run never repeats them. Validation uses the same held-out paths each time, so policies compare in pairs.
    """

    def _module(self) -> PolicyModule:
        assert self.trainer is not None
        return cast(PolicyModule, self.trainer.lightning_module)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return self._module().simulator.placed(batch)

    def train_dataloader(self) -> "_Stream":
        module = self._module()
        settings, trainer = module.settings, module.trainer

        def batches() -> Iterator[Batch]:
            sampler = samplers()
            # Without randomness every path is the same one.
            size = settings.batch_size if sampler.is_random else 1
            draw = partial(sampler.batch, size, (settings.seed, Stream.TRAINING, trainer.global_rank))
            # Drawing ahead uses a core that the optimiser's step leaves idle. Small batches gain nothing from it.
            numbers = size * sampler.steps * (sampler.noise_dim + sampler.extra_normals)
            ahead = module.simulator.engine == "fast" and 1 << 16 < numbers <= 1 << 24
            first = trainer.global_step * trainer.accumulate_grad_batches
            return (one_ahead if ahead else map)(draw, range(first, first + EPOCH))

        samplers = self._for_the_initial_law(lambda: module.simulator.sampler(sobol=settings.noise == "sobol"))
        return _Stream(batches, EPOCH)

    def val_dataloader(self) -> "_Stream":
        module = self._module()
        budget = 1 << (19 if module.simulator.engine == "fast" else 18)
        keys = [(module.settings.seed, Stream.VALIDATION, index) for index in range(VALIDATION_SCRAMBLES)]

        def source() -> Callable[[], Iterator[Batch]]:
            sampler = module.simulator.sampler()
            size = paths_within(budget, module.simulator, 128, 1024) if sampler.is_random else 1
            # Drawn once if they are small, and otherwise each time.
            if paths_within(4 * budget, module.simulator, 1, size) == size:
                return [next(sampler.scramble(size, size, key)) for key in keys].__iter__
            return lambda: (sampler.batch(size, key) for key in keys)

        sources = self._for_the_initial_law(source)
        return _Stream(lambda: sources()(), len(keys))

    def _for_the_initial_law(self, make: Callable[[], T]) -> Callable[[], T]:
        """Keeps what `make` gives, until a callback replaces the problem's initial law."""
        module = self._module()
        law, made = module.simulator.problem.initial, make()

        def current() -> T:
            nonlocal law, made
            module.follow_changes(quickly=True)
            if law is not module.simulator.problem.initial:
                law, made = module.simulator.problem.initial, make()
            return made

        return current


class _Stream:
    """An iterable with a length, which keeps Lightning from fetching ahead."""

    def __init__(self, batches: Callable[[], Iterator[Batch]], length: int) -> None:
        self._batches, self._length = batches, length

    def __iter__(self) -> Iterator[Batch]:
        return self._batches()

    def __len__(self) -> int:
        return self._length
