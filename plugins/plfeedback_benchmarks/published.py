"""What the published benchmarks share."""

import torch

from plfeedback import Section


def ray(direction: list[float]) -> Section:
    """The multiples of `direction` from 0 to 2, by the midpoint rule on 40 points."""
    length, points = 2.0, 40
    positions = (torch.arange(points, dtype=torch.float64) + 0.5) * length / points
    states = positions.outer(torch.tensor(direction, dtype=torch.float64))
    return Section(positions, states, torch.full_like(positions, length / points))
