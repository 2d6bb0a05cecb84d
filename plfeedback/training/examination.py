"""Finds a problem's mistakes by simulating it under the policy that training would start from, and under others."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from plfeedback.core.conversion import converted
from plfeedback.core.problem import Problem
from plfeedback.core.recipe import Settings
from plfeedback.core.scheme import Feedback
from plfeedback.errors import InputError, PLFeedbackError, TrainingError
from plfeedback.policies.network import NetworkPolicy
from plfeedback.policies.time_state import TimeStateNetwork
from plfeedback.simulation.audit.constraints import first_breach
from plfeedback.simulation.audit.extras import check_zero_mean, exact_methods, tied_to_the_cpu
from plfeedback.simulation.audit.jumps import PATHS, jumps_between, off_centre
from plfeedback.simulation.audit.sites import finite_rows, rows_of, sites_along
from plfeedback.simulation.audit.stability import instability
from plfeedback.simulation.diagnosis import explain_non_finite
from plfeedback.simulation.methods import Arguments, call_named, methods_of, unlike_any_axis
from plfeedback.simulation.noise import Stream, seeded
from plfeedback.simulation.rollout import Paths, rollout
from plfeedback.simulation.simulator import Simulator
from plfeedback.training.module import PolicyModule
from plfeedback.training.scaling import Scaler


@dataclass
class Findings:
    mistakes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What is allowed, but costs speed or accuracy."""
    settings: Settings | None = None

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep an error as a mistake, and carry on."""
        try:
            yield
        except PLFeedbackError as error:
            self.mistakes += [line for line in str(error).splitlines() if line not in self.mistakes]


def examine(problem: Problem, **settings: Any) -> Findings:
    """Everything that can be found without training. `settings` are those of `PolicyModule`."""
    findings = Findings()
    with findings.collecting(), torch.inference_mode(False):
        module = PolicyModule(problem, **settings)
        findings.settings = module.settings
        with seeded(module.settings.seed):
            _Examination(module, findings).run()
    return findings


class _Examination:
    def __init__(self, module: PolicyModule, findings: Findings) -> None:
        self._module, self._findings, self._name = module, findings, type(module.problem).__name__
        policy, steps = module.policy, module.settings.time_steps
        if not isinstance(policy, NetworkPolicy):  # It has no raw outputs to disturb, so a stock network stands in.
            policy = TimeStateNetwork(converted(module.problem, torch.float32, torch.device("cpu")), policy.grid)
        self._eager = eager = Simulator(module.problem, module.scheme, policy.float(), steps, "eager")
        self._problem = eager.problem
        self._batch = eager.placed(eager.sampler().batch(PATHS, (module.settings.seed, Stream.PILOT)))

    def run(self) -> None:
        findings = self._findings
        # Calls along a first set of paths come before anything that would fail on their mistakes with a traceback.
        self._check_calls(self._sites(self._paths(self._network(0.0))))
        if findings.mistakes:
            return
        self._calibrate()
        start, disturbed = self._paths(self._eager.policy), self._paths(self._network(1.0))
        sites = self._sites(start)
        if breach := first_breach(self._problem, start) or first_breach(self._problem, disturbed):
            raise InputError(breach.explained(self._problem))
        if message := call_named(f"Differentiating {self._name}", instability, self._eager, sites):
            raise InputError(message)
        with findings.collecting():
            self._check_finite()
        self._check_gradients([start, self._paths(self._network(0.0))], disturbed)
        if tied := tied_to_the_cpu(self._problem, sites[0]):
            findings.notes.append(
                f"Only the CPU can run {', '.join(tied)}. For a GPU, keep constants as attributes of the problem, "
                "or make them with x.new_tensor."
            )

    def _network(self, spread: float) -> Feedback:
        return off_centre(self._problem, self._eager.policy, spread)

    @torch.no_grad()
    def _paths(self, policy: Feedback) -> Paths:
        scheme, label = self._eager.scheme, f"Simulating {self._name}"
        return call_named(label, rollout, self._problem, scheme, policy, self._batch, record=True)

    def _sites(self, paths: Paths) -> list[Arguments]:
        return sites_along(paths, self._batch, self._problem.noise_dim)

    def _check_calls(self, sites: list[Arguments]) -> None:
        few = unlike_any_axis(self._problem)
        usable = [site for site in map(finite_rows, sites) if len(site["x"]) >= few]
        methods = methods_of(self._problem, sites[0])
        for method in (*methods.values(), *exact_methods(self._problem, sites[0])):
            with self._findings.collecting():
                for site in usable:
                    method.check(rows_of(site, slice(few)))
                    if method is methods.get("control_variate"):
                        check_zero_mean(method, site)

    def _calibrate(self) -> None:
        """Scale the network as training would, and find out which engine would run it."""
        eager, settings = self._eager, self._module.settings
        simulator = Simulator(eager.problem, eager.scheme, eager.policy, settings.time_steps, "fast")
        try:
            if settings.engine == "eager" or simulator.engine != "fast":
                simulator = eager
        except InputError as refusal:
            if settings.engine == "fast":
                raise
            simulator, reason = eager, str(refusal.__cause__).splitlines()[0]
            self._findings.notes.append(f"It trains in slower, eager PyTorch. The fast path does not apply: {reason}.")
        if settings.adaptive:
            call_named(f"Differentiating {self._name}", Scaler(simulator, self._batch).calibrate)
        try:
            simulator.verify(gradients=True)
        except TrainingError as error:
            if settings.engine == "fast":
                raise
            self._findings.notes.append(f"It trains in slower, eager PyTorch. {error}")

    def _check_finite(self) -> None:
        """Values and gradients as training would meet them; then gradients at the centre, where roots have none."""
        centred = copy.deepcopy(self._eager.policy, {id(self._problem): self._problem})
        assert isinstance(centred, NetworkPolicy)
        centred.layers[-1].data.zero_()
        for policy in (self._eager.policy, centred):
            assert isinstance(policy, NetworkPolicy)
            simulator = Simulator(self._problem, self._eager.scheme, policy, self._eager.grid.steps, "eager")
            cost = call_named(f"Differentiating {self._name}", simulator.loss, self._batch)
            if cost.isfinite():
                if not all(gradient.isfinite().all() for gradient in self._gradients(cost, policy)):
                    explain_non_finite(simulator, self._batch, gradients=True)
            elif policy is not centred:
                explain_non_finite(simulator, self._batch, gradients=False)

    def _gradients(self, cost: Tensor, policy: NetworkPolicy) -> tuple[Tensor, ...]:
        if not cost.requires_grad:
            return ()
        label, weights = f"Differentiating {self._name}", list(policy.parameters())
        return call_named(label, torch.autograd.grad, cost, weights, materialize_grads=True)

    def _check_gradients(self, references: list[Paths], disturbed: Paths) -> None:
        findings = self._findings
        if all(torch.equal(paths.costs, disturbed.costs) for paths in references):
            raise TrainingError(
                f"The cost of {self._name} has no gradient to the policy: it is the same under every control that "
                "was tried. Let u enter the dynamics or a cost, and make sure that no clamp or comparison hides it."
            )
        with findings.collecting():
            for message, is_mistake in jumps_between(self._problem, self._batch, references, disturbed):
                (findings.mistakes if is_mistake else findings.notes).append(message)
