"""Many members as one problem of their own sort. Its state is a member's, and then that member's position.

A path draws its member with its start, and keeps it. The features begin with the member's numbers, which is all that
the policy knows of it. So scaling, the gradient, lookahead and both engines need to know nothing of families.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr

from plfeedback.base.devices import constant
from plfeedback.base.errors import NotMeasured
from plfeedback.base.precision import like
from plfeedback.model.controls import ControlSet, unvalidated
from plfeedback.model.conversion import converted, copy_with
from plfeedback.model.initial import InitialLaw
from plfeedback.model.laws import law_by_member
from plfeedback.model.problem import Problem, base_of, has_fixed_controls, names_of
from plfeedback.model.ranges import Ranges, Values
from plfeedback.model.stationary import discount_of
from plfeedback.simulation.family.merged import Function, Merged
from plfeedback.simulation.formulation import Formulation

_RATES = {"drift": 1.0, "running_cost": 1.0, "diffusion": 0.5}
"""All members share one clock. For one with a longer horizon, these grow by this power of the ratio."""
_COPIED = "start_time time_steps discount controls objective maximize control_names value_unit noise_dim".split()
_COPIED += ["diagonal_noise", "noise_depends_on", "_policy_memory"]
_OF_A_SET = ("saturated", "distance", "nearest", "extreme")
ONLY_MEMBERS = "Choose one with family.at(...), or with --member NAME=VALUE."


class Members:
    """The real members, and their methods merged. Nothing in it changes, so it is not watched or converted.

    Args:
        problems: One for each of `values`.
        lead: The member whose clock and discount the joint problem has.
        steps: Of the grid that they are on.
    """

    def __init__(
        self, ranges: Ranges, values: list[Values], problems: list[Problem], lead: Problem, steps: int | None = None
    ) -> None:
        self.ranges, self.values, self.problems, self.lead = ranges, values, problems, lead
        self.dim, self.steps = lead.state_dim, steps
        self.decays = len({discount_of(each) for each in problems}) > 1
        """Whether the state ends in a weight, by which a member's discount has fallen behind the lead's."""
        self.inputs = torch.tensor([*map(ranges.inputs, values)], dtype=torch.float64)
        plain = converted(lead, torch.float32, torch.device("cpu"))
        start = lead.initial.transform(torch.ones(2, lead.initial.noise_dim, dtype=torch.float32))
        self.has_features = plain.features(start.new_tensor(lead.start_time), start) is not start
        self._has_clocks = len({(each.start_time, each.horizon) for each in problems}) > 1
        self._signatures = Formulation.of(lead).methods() | {"features": "t x", "observed_state": "t x"}
        self._merged: dict[Hashable, Merged] = {}
        self._converted: dict[Hashable, list[Problem]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_merged": {}, "_converted": {}}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def defined(self) -> list[str]:
        """The methods that the members do not leave to their sort."""
        base, names = base_of(self.lead), [name for name in self._signatures if name != "features"]
        return [n for n in names if getattr(getattr(self.lead, n), "__func__", None) is not getattr(base, n)]

    def reads(self, name: str) -> list[str]:
        """The letters of a method's arguments."""
        return self._signatures[name].partition("->")[0].split()

    def position(self, x: Tensor) -> Tensor:
        """Checks nudge every coordinate of a state."""
        return x[..., self.dim].detach().nan_to_num(0.0).round().clamp(0, len(self.problems) - 1).long()

    def discounts(self, x: Tensor) -> Tensor:
        """That of each path's member."""
        return constant([discount_of(each) or 1 for each in self.problems], x).index_select(0, self.position(x))

    def means(self, values: Tensor, weights: Tensor, x: Tensor) -> Tensor:
        """For each of `values`, the weighted mean of all that belong to its member, whose state is in `x`."""
        values, weights, member = torch.broadcast_tensors(values, weights, self.position(x))
        sums = values.new_zeros(2, len(self.problems))
        sums.index_add_(1, member.flatten(), torch.stack([values * weights, weights]).flatten(1).to(sums))
        return (sums[0] / sums[1].clamp(min=1e-30))[member]

    def call(self, name: str, *args: Tensor) -> Tensor | None:
        """A method of the joint problem."""
        reads = self.reads(name)[-len(args) :]  # A stationary problem's come without the times.
        x, axes = args[reads.index("x")], "->" in self._signatures[name]
        own = [x[:, : self.dim] if letter == "x" else arg for letter, arg in zip(reads, args, strict=True)]
        if (result := self.method(name, reads)(partial(self.position, x), *own)) is None:
            return None
        if name == "features":
            return torch.cat([like(self.inputs, x).index_select(0, self.position(x)), result], dim=1)
        if name == "observed_state":
            return torch.cat([result, x[:, self.dim : self.dim + 1]], dim=1)
        if name in _RATES and axes:
            return pad(result, (0, 0) * (result.ndim - 2) + (0, 1))
        if not self.decays:
            return torch.cat([result, x[:, self.dim :]], dim=1) if axes else result
        if not axes:
            return result * x[:, self.dim + 1]
        weight = x[:, self.dim + 1] * self.discounts(x) / (discount_of(self.lead) or 1)
        return torch.cat([result, x[:, self.dim : self.dim + 1], weight[:, None]], dim=1)

    def method(self, name: str, reads: Sequence[str]) -> Merged:
        def of(problem: Problem) -> Function:
            ratio, function = self._pace(problem), getattr(problem, name)

            def call(*args: Tensor) -> Tensor | None:
                result = function(*self._on_its_clock(problem, reads, args))
                return result * ratio ** _RATES[name] if name in _RATES and self._has_clocks else result

            return call

        return self._merging((name, *reads), of, reads)

    def of_the_set(self, name: str, reads: Sequence[str], is_relaxed: bool, output_map: str | None = None) -> Merged:
        """A method of the control set. After those of `admissible`, it takes any `unit` and then its first argument."""

        def of(problem: Problem) -> Function:
            def call(*args: Tensor) -> Tensor | None:
                with unvalidated():
                    allowed = problem.admissible(*self._on_its_clock(problem, reads, args[: len(reads)]))
                allowed = allowed.relaxed() if is_relaxed else allowed
                return getattr(allowed, name)(args[-1], *([output_map, args[-2]] if output_map else []))

            return call

        return self._merging((name, *reads, is_relaxed, output_map), of, [*reads, *["unit"] * bool(output_map)])

    def start(self) -> Merged:
        def of(problem: Problem) -> Function:
            return lambda z: problem.initial.transform(z[:, 1 : 1 + problem.initial.noise_dim])

        return self._merging("initial", of, [])

    def _merging(self, key: Hashable, of: Callable[[Problem], Function], reads: Sequence[str]) -> Merged:
        def functions_like(tensor: Tensor) -> list[Function]:
            if (kind := (tensor.dtype, tensor.device)) not in self._converted:
                self._converted[kind] = [converted(each, *kind) for each in self.problems]
            return [*map(of, self._converted[kind])]

        if key not in self._merged:
            shared = [n for n, letter in enumerate(reads) if letter in ("t", "dt", "unit")]
            self._merged[key] = Merged(functions_like, shared)
        return self._merged[key]

    def _pace(self, problem: Problem) -> float:
        return float((problem.horizon - problem.start_time) / (self.lead.horizon - self.lead.start_time))

    def _on_its_clock(self, problem: Problem, reads: Sequence[str], args: Sequence[Tensor]) -> Sequence[Tensor]:
        if not self._has_clocks:
            return args
        ratio = self._pace(problem)
        moves = {"t": lambda t: (t - self.lead.start_time) * ratio + problem.start_time, "dt": lambda dt: dt * ratio}
        return [moves[letter](arg) if letter in moves else arg for letter, arg in zip(reads, args, strict=True)]

    def sets_differ(self) -> bool:
        x = self.lead.initial.transform(torch.ones(2, self.lead.initial.noise_dim))
        controls, t = self.lead.controls, x.new_tensor(self.lead.start_time)
        constrain = self.of_the_set("constrain", "tx", False, controls.output_maps[0])
        return constrain.differs(t, x, x.new_ones(controls.raw_dim), x.new_zeros(2, controls.raw_dim))


class _Start(InitialLaw):
    """Its first normal picks the member."""

    def __init__(self, members: Members, picks: Sequence[int]) -> None:
        self._members, self._picks = members, torch.tensor(picks)
        self.dim = members.dim + 1 + members.decays
        self.noise_dim = 1 + max(each.initial.noise_dim for each in members.problems)

    def transform(self, z: Tensor) -> Tensor:
        member = self._picks[(ndtr(z[:, 0]) * len(self._picks)).long().clamp(0, len(self._picks) - 1)]
        weight = z.new_ones(len(z), int(self._members.decays))
        return torch.cat([self._members.start()(lambda: member, z), member[:, None].to(z), weight], dim=1)


class Joint:
    """What a joint problem has, beside the methods of its sort. A run describes it as the user's own problem."""

    members: Members
    _stands_for: type[Problem]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _blank, (self._stands_for, type(self)._defines), dict(vars(self))  # type: ignore[attr-defined]

    def arguments(self) -> dict[str, Any]:
        return self.members.ranges.arguments

    def input_notes(self) -> Sequence[str]:
        return self.members.lead.input_notes()

    def _seen_features(self, t: Tensor, y: Tensor, known: Tensor) -> Tensor:
        """The member's numbers, in place of its position, and then what a policy for that member alone would read."""
        members, features = self.members, self.features(t, known)  # type: ignore[attr-defined]
        numbers, own = features.tensor_split([members.inputs.shape[1]], dim=1)
        return torch.cat([numbers, y[:, :-1], *[own] * members.has_features], dim=1)

    def own_gap(self, *_: Any, **__: Any) -> None:
        raise NotMeasured(f"A family has a gap for each member. {ONLY_MEMBERS}")

    def on_grid(self, time_steps: int) -> Any:
        old, joint = self.members, super().on_grid(time_steps)  # type: ignore[misc]
        if (lead := old.lead.on_grid(time_steps)) is old.lead or old.steps == time_steps:
            return joint
        problems = [each.on_grid(time_steps) for each in old.problems]
        return copy_with(joint, {"members": Members(old.ranges, old.values, problems, lead, time_steps)})


def _method(name: str) -> Callable[..., Any]:
    return lambda self, *args: self.members.call(name, *args)


def _admissible(self: Joint, *args: Tensor, is_relaxed: bool = False) -> ControlSet:
    """The declared set, with the methods of each path's own."""
    members, (*t, x) = self.members, args
    declared, reads = members.lead.controls, "tx"[-len(args) :]
    place: Sequence[Any] = (partial(members.position, x), *t, x[:, : members.dim])

    def constrain(raw: Tensor, output_map: str, unit: Tensor) -> Tensor:
        return members.of_the_set("constrain", reads, is_relaxed, output_map)(*place, unit, raw)

    methods: dict[str, Any] = {
        name: partial(_of_the_set, members, name, reads, is_relaxed, place) for name in _OF_A_SET
    }
    methods["constrain"] = constrain
    if not is_relaxed and declared.relaxed() is not declared:
        methods["relaxed"] = partial(_admissible, self, *args, is_relaxed=True)
    allowed = copy_with(declared.relaxed() if is_relaxed else declared, methods)
    vars(allowed).setdefault("relaxed", lambda: allowed)
    return allowed


def _of_the_set(members: Members, name: str, reads: str, is_relaxed: bool, place: Sequence[Any], u: Tensor) -> Any:
    return members.of_the_set(name, reads, is_relaxed)(*place, u)


@cache
def _class_for(cls: type[Problem], defines: tuple[str, ...]) -> type:
    """Checks ask a class whether it overrides a method, so this one has those alone that the members have."""
    base = next(each for each in cls.__mro__ if each.__module__.startswith("plfeedback.model."))
    methods = {name: _admissible if name == "admissible" else _method(name) for name in defines}
    about = {"_stands_for": cls, "_defines": defines, "__module__": __name__, "__init__": cls.__init__}
    return type(base)(cls.__name__, (Joint, base), methods | about)


def _blank(cls: type[Problem], defines: tuple[str, ...]) -> Any:
    return object.__new__(_class_for(cls, defines))


def joint_problem(ranges: Ranges, lead: Problem, steps: int, build: Callable[[Values], Problem]) -> Problem:
    """The problem whose paths belong in equal shares to the members of the design, each of which `build` gives."""
    design = ranges.design()
    distinct = {tuple(values.values()): values for values in design}
    members = Members(ranges, [*distinct.values()], [*map(build, distinct.values())], lead, steps)
    moves = not has_fixed_controls(lead) or members.sets_differ()
    joint = _blank(ranges.cls, ("features", *members.defined(), *["admissible"] * moves))
    initial = _Start(members, [[*distinct].index(tuple(values.values())) for values in design])
    own = {name: getattr(lead, name) for name in _COPIED if hasattr(lead, name)}
    own |= (
        {} if hasattr(base_of(lead), "horizon") else {"horizon": lead.horizon}
    )  # With no end date, it follows the grid.
    own |= {"members": members, "initial": initial, "noise_law": law_by_member(members.problems, members.dim)}
    own |= {"state_dim": initial.dim, "state_names": [*names_of(lead)[0], "member", *["weight"] * members.decays]}
    own["noise_dim"] += bool(own.get("diagonal_noise"))
    vars(joint).update(own)
    return joint
