from typing import Any
from lightning.pytorch import Callback, Trainer
from plfeedback.lookahead.estimator import LookaheadEstimator
from plfeedback.simulation.noise import Stream

class Estimation(Callback):
    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        e, step, seed = module.gradient_estimator, trainer.global_step, module.settings.seed
        if isinstance(e, LookaheadEstimator):
            e.begin(step / module.iterations, (seed, Stream.EXPLORATION, module.global_rank, step, batch_idx))
            if (step == 10 or (step % 25 == 0 and step < 0.35 * module.iterations) or batch_idx == 0) and step < 0.7 * module.iterations:
                e.rescale(module.simulators.training, module.simulators.pilot, (seed, Stream.EXPLORATION, step))
    def on_train_batch_end(self, trainer, module, *_):
        if isinstance(module.gradient_estimator, LookaheadEstimator):
            module.gradient_estimator.learn(lambda g: g)
