"""One policy for ranges of a problem's numbers, and the ordinary solution that it gives for each member."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn, cast

import torch
from torch import nn

from plfeedback.analysis.estimate import Estimate
from plfeedback.analysis.solution import Solution, simulator_of
from plfeedback.base.errors import InputError
from plfeedback.base.findings import findings_in
from plfeedback.base.threads import isolated
from plfeedback.base.validators import Numbers
from plfeedback.checks.family import check_alike
from plfeedback.checks.probe import validated
from plfeedback.learning.spec import as_trained, own_recipe
from plfeedback.model.problem import Problem
from plfeedback.model.ranges import Ranges, Values, shown
from plfeedback.model.recipe import Settings
from plfeedback.policies.network import NetworkPolicy
from plfeedback.policies.scaled import ScaledPolicy
from plfeedback.simulation.family.joint import ONLY_MEMBERS, Joint
from plfeedback.simulation.rollout import grid_of
from plfeedback.simulation.simulator import Simulator


def _of_a_member(name: str) -> Any:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise InputError(f"This is a whole family, and {name} is for one of its members. {ONLY_MEMBERS}")

    refuse.__name__, refuse.__doc__ = name, "Raises an `InputError`: ask a member."
    return refuse


class Family(Solution):
    """What `solve` returns with `vary`, and `load` for such a run. `at` gives the solution of any member.

    Its own `estimate` is the objective over the paths of all the members of training. Ask a member for all else.

    Example:
        >>> from plfeedback import solve
        >>> from plfeedback_finance.max_call import MaxCall
        >>> family = solve(MaxCall(assets=1, dates=2), vary={"strike": (90, 110)}, iterations=20)
        >>> family.ranges, family.at(strike=95).problem.strike
        ({'strike': (90.0, 110.0)}, 95.0)
    """

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest value of each number that varies."""
        return {name: (each.low, each.high) for name, each in ranges_of(self).by_name.items()}

    @isolated()
    def at(self, /, **values: float) -> Solution:
        """The solution of the problem that is built with these numbers. Nothing is trained.

        Its value, its gap and all else come from that problem itself. The value is estimated when it is first read.

        Raises:
            InputError: If a number is missing, or lies outside its range.
        """
        ranges, ours = ranges_of(self), simulator_of(self)
        chosen = ranges.checked(values)
        problem, members = validated(ranges.member(chosen)), cast(Joint, self.problem).members
        settings = replace(self.settings, vary="" if own_recipe(problem, self.settings.preset).vary else None)
        trained, lead = as_trained(problem, settings), members.lead
        check_alike(", ".join(chosen), lead, trained, "the numbers of training", shown(chosen))
        policy = _with_first_inputs_fixed(cast(ScaledPolicy, ours.policy), ranges.inputs(chosen), trained)
        settings = replace(settings, policy_options=settings.policy_options | _sizes(policy, settings.policy_options))
        engine = "eager" if settings.engine == "eager" else "auto"
        simulator = Simulator(trained, ours.scheme, policy, settings.time_steps, engine)
        own = findings_in(problem.input_notes())
        notes = [note for note in self.notes if note.code not in _OF_THE_MEAN and note not in lead.input_notes()]
        member = Member(simulator, settings, iterations=self.iterations, notes=[*own, *notes])
        member.family_dir, member.values = self.run_dir, chosen
        return member

    def evaluate(self, at: Numbers | None = None, **sample: Any) -> Estimate:
        """The mean value of the members of training. The arguments are those of `Solution.evaluate`."""
        return super().evaluate(**sample) if at is None else cast(Estimate, _of_a_member("a start")())

    policy, controller, value = map(_of_a_member, ("policy", "controller", "value"))
    compare, sensitivities, errors = map(_of_a_member, ("compare", "sensitivities", "errors"))
    simulate, replay, export = map(_of_a_member, ("simulate", "replay", "export"))


_OF_THE_MEAN = ("finer_grid", "grid_flatters", "grid_is_coarse", "runs_too_short")
"""Notes on the family's mean value. A member checks the same for itself."""


class Member(Solution):
    """It has no folder of its own. Its report goes into that of the family."""

    family_dir: Path | None
    values: Values

    @property
    def estimate(self) -> Estimate | None:
        if (assessment := self._assessment).estimate is None:
            assessment.estimate, assessment.estimated_at = self.evaluate(), assessment.on_grid().revision
        return assessment.estimate

    @estimate.setter
    def estimate(self, estimate: Estimate | None) -> None:
        self._assessment.estimate = estimate


def _sizes(policy: ScaledPolicy, options: dict[str, Any]) -> dict[str, int]:
    """Those that were left to follow the number of inputs. A network that trains on from this one needs the same."""
    sizes = {"width": policy.layers[0].shape[-2], "knots": getattr(policy, "knots", 1)}
    return {name: size for name, size in sizes.items() if isinstance(policy, NetworkPolicy) and name in options}


def ranges_of(family: Family) -> Ranges:
    return cast(Joint, family.problem).members.ranges


def member_for(solution: Solution, problem: Problem) -> Solution:
    """Of a family, the member that has this problem's numbers. Any other solution is left as it is."""
    if not isinstance(solution, Family):
        return solution
    arguments = problem.arguments()
    return solution.at(**{name: arguments[name] for name in solution.ranges if name in arguments})


def solution_class(settings: Settings) -> type[Solution]:
    return Family if settings.vary else Solution


@torch.inference_mode(False)
@torch.no_grad()
def _with_first_inputs_fixed(trained: ScaledPolicy, inputs: list[float], problem: Problem) -> ScaledPolicy:
    """A policy for `problem` that lacks those inputs. What they added to each unit has gone into its bias."""
    policy, count = copy.deepcopy(trained, {id(trained.problem): problem}), len(inputs)
    policy.grid, fixed = grid_of(problem, trained.grid.steps), policy.input_shift.new_tensor(inputs)
    if policy.feature_limits is not None:
        fixed = fixed.clamp(*policy.feature_limits[:, :count])
        policy.feature_limits = policy.feature_limits[:, count:].clone()
    policy.set_input_scale(torch.cat([fixed, policy.input_shift[count:]]), 1 / policy.input_gain, keep_function=True)
    for layer in [policy.layers[0], *[policy.output_layer] * policy.skip, *(policy.recall or nn.Module()).parameters()]:
        layer.data, layer.grad = layer.data[..., count:].clone(), None
    policy.input_shift, policy.input_gain = policy.input_shift[count:].clone(), policy.input_gain[count:].clone()
    if sight := policy.sight:  # It no longer observes which member it has.
        sight.centre, sight.shown = sight.centre[:, : problem.state_dim].clone(), sight.shown[: problem.state_dim]
        sight.width -= 1
    if policy.recall:
        policy.recall._dt = policy.grid.dt
    return policy
