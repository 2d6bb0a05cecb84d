"""The stream of initial states and noise."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import torch
from lightning.pytorch import LightningDataModule

from plfeedback.analysis.replicates import paths_within
from plfeedback.simulation.noise import Batch, Stream
from plfeedback.simulation.threads import one_ahead
from plfeedback.training.module import EPOCH, PolicyModule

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
        sampler = module.simulator.sampler(sobol=settings.noise == "sobol")
        # Without randomness every path is the same one.
        size = settings.batch_size if sampler.is_random else 1

        draw = partial(sampler.batch, size, (settings.seed, Stream.TRAINING, trainer.global_rank))
        # Drawing ahead uses a core that the optimiser's step leaves idle. Small batches gain nothing from it.
        numbers = size * sampler.steps * (sampler.noise_dim + sampler.extra_normals)
        ahead = module.simulator.engine == "fast" and 1 << 16 < numbers <= 1 << 24

        def batches() -> Iterator[Batch]:
            first = trainer.global_step * trainer.accumulate_grad_batches
            return (one_ahead if ahead else map)(draw, range(first, first + EPOCH))

        return _Stream(batches, EPOCH)

    def val_dataloader(self) -> "_Stream":
        module = self._module()
        sampler = module.simulator.sampler()
        budget = 1 << (19 if module.simulator.engine == "fast" else 18)
        size = paths_within(budget, module.simulator, 128, 1024) if sampler.is_random else 1
        keys = [(module.settings.seed, Stream.VALIDATION, index) for index in range(VALIDATION_SCRAMBLES)]
        # Drawn once if they are small, and otherwise each time.
        if paths_within(4 * budget, module.simulator, 1, size) == size:
            kept = [next(sampler.scramble(size, size, key)) for key in keys]
            return _Stream(lambda: iter(kept), len(keys))
        return _Stream(lambda: (sampler.batch(size, key) for key in keys), len(keys))


class _Stream:
    """An iterable with a length, which keeps Lightning from fetching ahead."""

    def __init__(self, batches: Callable[[], Iterator[Batch]], length: int) -> None:
        self._batches, self._length = batches, length

    def __iter__(self) -> Iterator[Batch]:
        return self._batches()

    def __len__(self) -> int:
        return self._length
