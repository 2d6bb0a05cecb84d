"""The joint problem of a family gives each path what that path's own member would."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from plfeedback import (
    Allocation,
    Ball,
    Box,
    Choice,
    DiffusionProblem,
    DiscreteProblem,
    Empirical,
    InputError,
    Integers,
    Normal,
    PolicyModule,
    Product,
    StationaryProblem,
    StoppingProblem,
)
from plfeedback.analysis.solution import simulator_of
from plfeedback.model.laws import noise_from
from plfeedback.model.ranges import as_text, parse_member, parse_ranges
from plfeedback.simulation.family.merged import Merged
from plfeedback.simulation.paths import Batch


def filled(a, t, x):
    out = torch.zeros(len(x), 2)
    out[:, 0] = a * x[:, 1]
    out[:, 1] += math.sqrt(a)
    return out


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    def backward(ctx, gradient):
        return gradient


MERGED = {
    "python": lambda a, t, x: math.log(a) * x + float(a) ** 2,
    "bounds": lambda a, t, x: x.clamp(-0.5, a) + x.clamp(min=-a) + (x > a) - (a - x) + x.abs() ** a + a**x + a / x,
    "factories": lambda a, t, x: torch.full_like(x, a) + torch.where(x > 0, a, 0.0) + x.new_tensor([a, 2.0]) * x,
    "matrix": lambda a, t, x: x @ torch.linalg.cholesky(torch.tensor([[2.0, a / 3], [a / 3, 2.0]])),
    "time": lambda a, t, x: torch.exp(-a * t) * x + torch.linspace(0, a, 400)[(100 * t).long()],
    "time in python": lambda a, t, x: x * (math.exp(-a * t) if t < 0.5 else a),
    "buffer": filled,
    "branch": lambda a, t, x: x.sin() * a if a > 1 else x + a,
    "position": lambda a, t, x: x[:, round(a) % 2],
    "keyword": lambda a, t, x: torch.nn.functional.softplus(x, beta=a),
    "law": lambda a, t, x: torch.distributions.Normal(0.0, a).cdf(x),
    "detached": lambda a, t, x: a * x.detach() * x,
}
ONE_BY_ONE = {
    "numpy": lambda a, t, x: x + torch.from_numpy(np.sin(a * x.detach().numpy())),
    "own gradient": lambda a, t, x: StraightThrough.apply(a * x),
    "values in python": lambda a, t, x: torch.stack([row * a if row[0] > 0 else row for row in x]),
}


@pytest.mark.parametrize("name", MERGED | ONE_BY_ONE)
def test_a_merged_method_gives_each_members_own_values_and_gradients(name):
    numbers, calls, method = [0.3, 0.7, 1.0, 1.6, 2.0], [], (MERGED | ONE_BY_ONE)[name]
    functions = [lambda t, x, a=a: calls.append(a) or method(a, t, x) for a in numbers]
    merged, generator = Merged(lambda _: functions, shared=[0]), torch.Generator().manual_seed(0)
    for t in torch.tensor([0.25, 0.75, 0.25]):
        x, member = torch.randn(20, 2, generator=generator).requires_grad_(), torch.arange(20) * 3 % 5
        calls.clear()
        found, was_called = merged(lambda m=member: m, t, x), bool(calls)
        own = torch.cat([method(numbers[k], t, row[None]) for k, row in zip(member, x, strict=True)])
        torch.testing.assert_close(found, own)
        torch.testing.assert_close(*(torch.autograd.grad(each.square().sum(), x) for each in (found, own)))
    assert was_called == (name in ONE_BY_ONE)


class Drifting(DiffusionProblem):
    state_dim, noise_dim, diagonal_noise = 2, 2, True

    def __init__(self, a=1.0):
        if a < 0:
            raise ValueError("a is negative")
        self.horizon, self.start_time, self.size = 1 + a, a / 4, math.sqrt(a)
        self.controls, self.initial = Ball(2, radius=a), Normal([a, 0.0], [0.1, a])

    def drift(self, t, x, u):
        return u - self.size * x * t

    def diffusion(self, t, x, u):
        return self.size * x.cos()

    def running_cost(self, t, x, u):
        return (x.square() + u.square()).sum(1)

    def terminal_cost(self, x):
        return self.size * x[:, 0]


class Ordering(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 1, 2, 4.0, 4
    initial = Normal([0.0], [1.0])

    def __init__(self, a=1.0):
        self.a, self.noise_law = a, [stats.poisson(5 * a), stats.norm(a, a)]
        self.controls = Product(Choice(2), Integers(0, math.ceil(20 * a)))

    def admissible(self, t, x):
        return Product(Choice(2, torch.cat([x < 1e9, x < self.a], 1)), Integers(0, (20 * self.a - x).clamp(min=1)))

    def step(self, t, dt, x, u, z):
        return x + u[:, :1] * u[:, 1:] - z[:, :1]

    def realised_cost(self, t, dt, x, u, z):
        return (x[:, 0].abs() + z[:, 1] + self.a * u[:, 0]) * (2 if t > 1.5 else math.sqrt(dt))


class Sharing(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 2, 2, 3.0, 3
    initial = Normal([0.0, 0.0], [1.0, 1.0])

    def __init__(self, a=1.0):
        self.controls, self.noise_law = (
            Allocation([0, 0], [a, 1], (0, a)),
            Empirical(a * np.array([[0, 1], [2, -1], [1, 3.0]])),
        )

    def step(self, t, dt, x, u, z):
        return x + u - z

    def terminal_cost(self, x):
        return x.square().sum(1)


class Patient(StationaryProblem):
    state_dim, noise_dim = 1, 1
    initial = Normal([0.0], [1.0])

    def __init__(self, a=1.0):
        self.discount, self.controls = 0.2 * a, Box(-a, math.inf)

    def step(self, x, u, z):
        return 0.5 * x + u + z

    def stage_cost(self, x, u):
        return (x.square() + u.square())[:, 0]


class Peering(DiscreteProblem):
    state_dim, noise_dim, horizon, time_steps = 2, 2, 4.0, 4
    controls, initial = Box(-1, 1), Normal([0.0, 0.0], [1.0, 1.0])

    def __init__(self, a=1.0):
        self.a, self.horizon = a, 4 * a

    def observed_state(self, t, x):
        return x[:, :1] + self.a * x[:, 1:]

    def step(self, t, dt, x, u, z):
        return torch.cat([x[:, :1] + u + z[:, :1], z[:, 1:]], dim=1)

    def stage_cost(self, t, dt, x, u):
        return dt * x[:, 0] ** 2


class Waiting(StoppingProblem):
    state_dim, noise_dim, time_steps = 1, 1, 5

    def __init__(self, a=1.0):
        self.a, self.horizon, self.initial = a, a, Normal([a], [1.0])

    def step(self, t, dt, x, z):
        return x + self.a * math.sqrt(dt) * z

    def stopping_cost(self, t, x):
        return torch.exp(-t) * x[:, 0]


@pytest.mark.parametrize("cls", [Drifting, Ordering, Sharing, Patient, Peering, Waiting])
def test_a_path_of_the_family_is_that_of_its_member_under_the_members_policy(cls):
    module = PolicyModule(cls(), vary={"a": (0.5, 2)}, time_steps={Drifting: 4, Patient: 16}.get(cls))
    with torch.no_grad():
        module.policy.input_shift += 0.3
        module.policy.output_layer.mul_(3)
    family = module.solution()
    joint, members = simulator_of(family), family.problem.members
    batch = joint.path_source().batch(64, (0,))
    batch = Batch(batch.initial, (batch.noise * 512).floor().add(0.5) / 512)  # Where the table of laws is exact.
    costs, position = joint.paths(batch).costs, members.position(batch.initial)
    joint.verify(gradients=cls is Drifting)
    assert joint.engine == "fast"
    assert len(position.unique()) > 50
    for row in position.argsort()[[0, 20, 63]].tolist():
        member = family.at(**members.values[position[row]])
        assert type(member.problem) is cls
        width = simulator_of(member).transition.normals
        normals = batch.noise[:, [row]] if cls is not Drifting else without_the_members_noise(batch.noise[:, [row]])
        own = member.replay(batch.initial[[row], : members.dim], normals[..., :width]).costs
        assert own.item() == pytest.approx(costs[row].item(), rel=2e-4, abs=1e-4)
    copied = pickle.loads(pickle.dumps(family))
    torch.testing.assert_close(
        simulator_of(copied).eager_paths(joint.on_device(batch)).costs, costs, rtol=1e-4, atol=1e-4
    )


def without_the_members_noise(normals):
    """Diagonal noise has a draw for the member's position too, and Platen's scheme one for each pair of draws."""
    return normals[..., [0, 1, 3]]


def test_each_path_draws_from_its_own_members_law_and_start():
    problem = PolicyModule(Ordering(), vary={"a": (0.5, 2)}).problem
    generator = torch.Generator().manual_seed(0)
    for position in (0, len(problem.members.values) - 1):
        a, x = problem.members.values[position]["a"], torch.tensor([[0.0, position]]).expand(40_000, 2)
        z = noise_from(problem, torch.randn(40_000, 2, generator=generator), x=x)
        assert [*z.mean(0), *z.var(0)] == pytest.approx([5 * a, a, 5 * a, a * a], rel=0.03)
    problem = PolicyModule(Waiting(), vary={"a": (0.5, 2)}).problem
    x = problem.initial.transform(torch.tensor([[-9.0, 0.25], [9.0, 0.25]]))
    assert x[:, 0].tolist() == [0.75, 2.25]


_NAMES, _ENDS = st.from_regex(r"[a-z_]{1,6}", fullmatch=True), st.floats(-1e12, 1e12)


@given(st.dictionaries(_NAMES, st.tuples(_ENDS, _ENDS).filter(lambda ends: ends[0] < ends[1]), min_size=1))
def test_ranges_come_back_from_their_text(ranges):
    assert {name: each[:2] for name, each in parse_ranges(as_text(parse_ranges(ranges))).items()} == ranges


@given(st.text("ab=:, 1.e-n", max_size=12))
def test_any_text_is_read_or_refused(text):
    for parse in (parse_ranges, parse_member):
        try:
            assert parse(text)
        except InputError:
            continue
