"""A policy in another mode, on a relaxed set or with moved weights, without a lasting change to its owner's."""

import copy
import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor, nn

from plfeedback.model.policy import Policy
from plfeedback.model.problem import Problem
from plfeedback.simulation.watch import names_in

M = TypeVar("M", bound=nn.Module)
Weights = dict[str, Tensor]


def has_modes(module: nn.Module) -> bool:
    """Whether any part reads `training`, as dropout and batch normalisation do."""
    classes = {cls for part in module.modules() for cls in type(part).__mro__} - {nn.Module}
    members = [inspect.unwrap(getattr(item, "fget", item)) for cls in classes for item in vars(cls).values()]
    return any("training" in names_in(member.__code__) for member in members if inspect.isfunction(member))


def is_rounded(problem: Problem) -> bool:
    """Whether training moves in a larger set than the problem's own."""
    return problem.controls.relaxed() is not problem.controls


def relaxed(policy: Policy) -> Policy:
    """A copy that shares the policy's weights, and maps into that larger set."""
    view = in_mode(policy, policy.training)
    view._is_relaxed = True
    return view


def in_mode(module: M, training: bool) -> M:
    """A copy that shares the module's weights, but not its mode."""
    if isinstance(module, torch.jit.ScriptModule):  # Its mode is kept outside Python.
        return module.train(training)
    view = object.__new__(type(module))
    parts = {name: None if part is None else in_mode(part, training) for name, part in module._modules.items()}
    vars(view).update(vars(module), training=training, _modules=parts)
    return view


@contextmanager
def restoring(weights: Iterable[Tensor]) -> Iterator[None]:
    """A context in which these weights may be changed in place. Their values come back afterwards."""
    kept = [(each, each.detach().clone()) for each in weights]
    try:
        yield
    finally:
        for each, values in kept:
            each.data.copy_(values)


def weights_of(policy: Policy) -> Weights:
    return copy.deepcopy(dict(policy.state_dict()))


@contextmanager
def holding(policy: Policy, weights: Weights) -> Iterator[None]:
    """A context in which the policy has these weights, if there are any. Its own come back afterwards."""
    kept = weights_of(policy)
    policy.load_state_dict(weights or kept)
    try:
        yield
    finally:
        policy.load_state_dict(kept)
