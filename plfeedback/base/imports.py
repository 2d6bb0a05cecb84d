"""Shortens the import of Lightning, which every training waits for."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_SLOW = "scipy.signal"


def imported_quickly(module: str) -> ModuleType:
    """Lightning's metrics load SciPy's signal package only to ask if it has `hamming`, which takes most of a second.

    So a stand-in answers that during the import, and passes any other request to the real package.
    """
    if _SLOW in sys.modules or module in sys.modules:
        return import_module(module)
    stand_in = sys.modules[_SLOW] = ModuleType(_SLOW)

    def withdraw() -> None:
        if sys.modules.get(_SLOW) is stand_in:
            del sys.modules[_SLOW]

    def of_the_real_one(name: str) -> Any:
        if name == "__file__":  # `inspect` asks every module.
            raise AttributeError(name)
        withdraw()
        return getattr(import_module(_SLOW), name)

    vars(stand_in).update(hamming=None, __getattr__=of_the_real_one)
    try:
        return import_module(module)
    finally:
        withdraw()
