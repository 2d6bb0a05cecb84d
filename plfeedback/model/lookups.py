"""Functions that are given by NumPy tables, evaluated on a device. Each table is sent there once."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from plfeedback.base.precision import like

Tables = Callable[[], tuple[np.ndarray, ...]]

_sent: WeakKeyDictionary[object, dict[object, list[Tensor]]] = WeakKeyDictionary()


def tables_of(owner: object, z: Tensor, tables: Tables) -> list[Tensor]:
    """With the dtype and the device of `z`. They are kept for as long as `owner` lives."""
    kept, key, largest = _sent.setdefault(owner, {}), (z.dtype, z.device), torch.finfo(z.dtype).max / 2
    if key not in kept:
        kept[key] = [like(torch.tensor(each, dtype=torch.float64).clamp(-largest, largest), z) for each in tables()]
    return kept[key]


def steps_at(z: Tensor, owner: object, tables: Tables) -> Tensor:
    """A step function, from its rising edges and the values or rows between them."""
    edges, values = tables_of(owner, z, tables)
    return values[torch.searchsorted(edges, z.contiguous()).flatten()].view(*z.shape, *values.shape[1:])


def lines_at(z: Tensor, owner: object, tables: Tables) -> Tensor:
    """Straight lines through rising nodes and their values. Beyond the nodes it is constant."""
    nodes, values = tables_of(owner, z, tables)
    after = torch.searchsorted(nodes, flat := z.flatten().contiguous()).clamp(1, len(nodes) - 1)
    share = (flat - nodes[after - 1]) / (nodes[after] - nodes[after - 1])
    return torch.lerp(values[after - 1], values[after], share.clamp(0, 1)).view(z.shape)
