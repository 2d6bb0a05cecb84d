"""What keeps ranges of a problem's numbers from being trained as one family. It is all found before training."""

from typing import Any, get_args

import torch

from plfeedback.base.errors import InputError, call_named
from plfeedback.checks.methods import control_from
from plfeedback.checks.probe import validated
from plfeedback.model.conversion import converted, copy_with
from plfeedback.model.discrete_controls import parts_of
from plfeedback.model.laws import ByMember, law_by_member, noise_from, scenarios_of_all
from plfeedback.model.problem import NoiseDependence, Problem, base_of
from plfeedback.model.ranges import Ranges, shown
from plfeedback.model.scheme import noise_dependence
from plfeedback.model.stationary import discount_of, own_steps
from plfeedback.simulation.family.joint import Members
from plfeedback.simulation.paths import wave

ONE_BY_ONE = "Train each value on its own, as plfeedback study --sweep does."
_PROBED_EVERY = 16
_SORTS = ("diffusion", "discrete", "stationary", "stopping")


def lead_of(ranges: Ranges) -> Problem:
    """The validated member that sets a family's defaults: that in the middle, or else the one that looks furthest."""
    middle = ranges.member({name: each.at(0.5) for name, each in ranges.by_name.items()})
    ends = [ranges.member(values) for name in ranges.by_name for values in ranges.along(name, 2)]
    is_alike = all(discount_of(each) == discount_of(middle) for each in ends)
    lead = validated(
        middle if is_alike else max(map(ranges.member, ranges.design()), key=lambda m: discount_of(m) or 0)
    )
    if getattr(lead, "noise_depends_on", None) is None:
        return lead
    # One scheme steps all members, so it must allow for the most that any one's noise reads.
    others = [*ends, *map(ranges.member, ranges.design()[::_PROBED_EVERY])]
    found = [noise_dependence(each) for each in (lead, *map(validated, others))]
    return copy_with(lead, {"noise_depends_on": max(found, key=get_args(NoiseDependence).index)})


def check_family(ranges: Ranges) -> None:
    """Try each number at the ends and in the middle of its range."""
    cls = ranges.cls.__name__
    for name in ranges.by_name:
        places = ranges.along(name, 3)
        members = [call_named(f"With {shown(values)}", validated, ranges.member(values)) for values in places]
        if members[0]._formulation_names[0] not in _SORTS:
            raise InputError(
                f"{cls} is of the sort {members[0]._formulation_names[0]!r}, and only diffusion, discrete, stationary "
                f"and stopping problems can be trained as a family. {ONE_BY_ONE}"
            )
        if any(each.side_constraints() for each in members):
            raise InputError(
                f"{cls} has side constraints, which a family cannot keep: each member would need prices of its own, "
                f"and one training would meet the limits only on average over the members. {ONE_BY_ONE}"
            )
        for values, member in zip(places, members, strict=True):
            check_alike(name, members[0], member, f"{name}={places[0][name]:g}", f"{name}={values[name]:g}")
        if not _has_an_effect(Members(ranges, places, members, members[0])):
            raise InputError(
                f"{name} has no effect on the dynamics, costs, controls, noise or start of {cls}, so all its values "
                "give the same problem. Leave it out of vary, or check that the problem's methods use it."
            )


def check_alike(names: str, first: Problem, other: Problem, here: str, there: str) -> None:
    """Refuse two members that one network cannot serve, or that one batch cannot hold."""
    for (what, ours), theirs in zip(_shape_of(first).items(), _shape_of(other).values(), strict=True):
        if ours != theirs:
            raise InputError(
                f"{names} cannot vary, since it changes {what} of {type(first).__name__}: {ours} with {here}, and "
                f"{theirs} with {there}. All members of a family must share that. {ONE_BY_ONE}"
            )
    if scenarios_of_all([first, other]) is False:
        raise InputError(
            f"{names} cannot vary, since it changes the recorded paths of {type(first).__name__}. Keep the record as "
            "it is, and apply the number to z in step."
        )


def _shape_of(problem: Problem) -> dict[str, Any]:
    problem = converted(problem, torch.float32, torch.device("cpu"))
    x, parts = problem.initial.transform(torch.ones(2, problem.initial.noise_dim)), parts_of(problem.controls)
    t = x.new_tensor(problem.start_time)
    return {
        "the state_dim": problem.state_dim,
        "the noise_dim": problem.noise_dim,
        "the time_steps": own_steps(problem),
        "the shape of the controls": " and ".join(f"{type(part).__name__} of {part.raw_dim}" for part in parts),
        "the number of infinite bounds": problem.controls.open_sides().tolist(),
        "the number of features": problem.features(t, x).shape[1],
        "the number of observations": problem.observed_state(t, x).shape[1],
        "the objective": str(problem.objective),
        "the sign of the value": "a gain" if problem.maximize else "a cost",
        "the kind of value": "an average" if discount_of(problem) == 1 else "a discounted sum",
        "the kind of noise": "diagonal" if getattr(problem, "diagonal_noise", False) else "general",
        "the sort": base_of(problem).__name__,
    }


def _has_an_effect(members: Members) -> bool:
    """Whether the members' methods differ as recorded operations, or their laws as tables."""
    lead = converted(members.lead, torch.float32, torch.device("cpu"))
    t, x = torch.tensor(float(lead.start_time)), lead.initial.transform(wave(2, lead.initial.noise_dim)).float()
    u = control_from(lead, t, x, wave(2, lead.controls.raw_dim).float())
    point = {"t": t, "dt": torch.tensor(float(lead.horizon - t) / (lead.time_steps or 32)), "x": x, "u": u}
    point["z"] = noise_from(lead, wave(2, lead.noise_dim).float())
    methods = [(name, members.reads(name)) for name in ("features", *members.defined())]
    return (
        members.decays
        or members.sets_differ()
        or any(members.method(name, reads).differs(*map(point.__getitem__, reads)) for name, reads in methods)
        or members.start().differs(wave(2, 1 + max(each.initial.noise_dim for each in members.problems)))
        or isinstance(law_by_member(members.problems, 0), ByMember)
    )
