"""A battery's trained network as ONNX, which runs without plfeedback."""

import logging
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from plfeedback_energy.trading.real_time import SIGNALS, move_of
from plfeedback_energy.trading.store import Store


def as_onnx(store: Store, model: nn.Module, toll: float, components: int) -> bytes:
    """In real time it gives the `volume` at each `price`. A day ahead it gives the `prices` to plan for."""
    shapes: dict[str, tuple[int, ...]]
    if store.contract.market == "real_time":
        shapes = {"signals": (1, len(SIGNALS)), "hours": (1,), "energy": (1,), "stored_today": (1,), "price": (7,)}
        model, output, free = _Clearing(store, model, toll), "volume", {0: torch.export.Dim("prices")}
    else:
        shapes = {"level": (1, 1), "scale": (1, 1), "calendar": (1, 3), "components": (1, 24, components)}
        output, free = "prices", {1: torch.export.Dim("slots")}
    example = tuple(torch.ones(shape, dtype=torch.float32) for shape in shapes.values())
    axes: Any = (*[None] * (len(shapes) - 1), free)
    quiet = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                model, example, input_names=[*shapes], output_names=[output], dynamic_shapes=axes, verbose=False
            )
    finally:
        logging.disable(quiet)
    assert program is not None
    return program.model_proto.SerializeToString()


class _Clearing(nn.Module):
    """The MWh that a bid buys at the meter at each price, by the rule that training follows."""

    def __init__(self, store: Store, curve: nn.Module, toll: float) -> None:
        super().__init__()
        self.store, self.curve, self.toll = store, curve, toll

    def forward(self, signals: Tensor, hours: Tensor, energy: Tensor, stored_today: Tensor, price: Tensor) -> Tensor:
        store, terms = self.store, self.store.contract
        charge, stored = (energy - terms.min_energy) / store.usable, stored_today / store.usable
        move = store.usable * move_of(store, self.curve(signals), charge, stored, hours, *store.terms(price), self.toll)
        return move.relu() / terms.charge_efficiency - (-move).relu() * terms.discharge_efficiency
