"""Laws of the initial state. Each is a function of standard normals, so that it can use Sobol points."""

from abc import ABC, abstractmethod

from torch import Tensor
from torch.nn.functional import normalize
from torch.special import ndtr

from plfeedback.core.validators import Numbers, count, ordered, paired, positive, vector
from plfeedback.errors import InputError


class InitialLaw(ABC):
    """A law on `dim` coordinates, drawn from `noise_dim` independent standard normals."""

    dim: int
    noise_dim: int

    @abstractmethod
    def transform(self, z: Tensor) -> Tensor:
        """`(batch, noise_dim)` standard normals to `(batch, dim)` states."""


class Fixed(InitialLaw):
    """Every path starts at `point`."""

    noise_dim = 0

    def __init__(self, point: Numbers) -> None:
        self.point = vector("Fixed: point", point)
        self.dim = len(self.point)

    def transform(self, z: Tensor) -> Tensor:
        return self.point.to(z).repeat(len(z), 1)


class UniformRadius(InitialLaw):
    """A uniform direction at a uniform distance from the origin. It visits the centre more than `UniformBall`."""

    def __init__(self, dim: int, radius: float = 1.0) -> None:
        self.dim = count(f"{type(self).__name__}: dim", dim)
        self.radius = positive(f"{type(self).__name__}: radius", radius)
        self.noise_dim = self.dim + 1

    def _distance(self, quantile: Tensor) -> Tensor:
        return self.radius * quantile

    def transform(self, z: Tensor) -> Tensor:
        return self._distance(ndtr(z[:, :1])) * normalize(z[:, 1:], dim=-1)


class UniformBall(UniformRadius):
    """Uniform, by volume, on the ball around the origin."""

    def _distance(self, quantile: Tensor) -> Tensor:
        return self.radius * quantile ** (1 / self.dim)


class UniformBox(InitialLaw):
    """Independent coordinates, each uniform between `low` and `high`."""

    def __init__(self, low: Numbers, high: Numbers) -> None:
        self.low, self.high = paired(
            "UniformBox", low=vector("UniformBox: low", low), high=vector("UniformBox: high", high)
        )
        ordered("UniformBox", self.low, self.high)
        self.dim = self.noise_dim = len(self.low)

    def transform(self, z: Tensor) -> Tensor:
        return self.low.to(z).lerp(self.high.to(z), ndtr(z))


class Normal(InitialLaw):
    """Independent normal coordinates. A zero in `std` fixes that coordinate."""

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean, self.std = paired("Normal", mean=vector("Normal: mean", mean), std=vector("Normal: std", std))
        if (self.std < 0).any():
            raise InputError(f"Normal: std must not be negative, but it is {self.std.tolist()}.")
        self.dim = self.noise_dim = len(self.mean)

    def transform(self, z: Tensor) -> Tensor:
        return self.mean.to(z) + self.std.to(z) * z
