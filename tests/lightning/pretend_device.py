"""A device that lacks float64 and matrix decompositions, as Apple's does. CPU tensors stand behind it.

It also records each call that would make Python wait for a GPU.
"""

import sys
from contextlib import contextmanager

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from plfeedback.model.laws import RecordedNoise

DEVICE = torch.device("meta")
_MAY_MIX = ("copy_", "_to_copy", "index", "index_put", "index_put_", "_index_put_impl_")
_READS = ("_local_scalar_dense", "is_nonzero", "equal", "allclose", "_linalg_check_errors", "bincount", "histc")
_SIZED_BY_VALUES = ("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "repeat_interleave")
_WAITS: list[list[str]] = []


def _note_a_wait(what):
    frame = sys._getframe()
    while _WAITS and frame:
        name, file = frame.f_globals.get("__name__", ""), frame.f_code.co_filename
        if not name.startswith(("torch.", __name__)):
            _WAITS[-1].append(f"{what} in {'/'.join(file.split('/')[-2:])}:{frame.f_lineno}")
            return
        frame = frame.f_back


def _would_wait(name, args, kwargs):
    """For an operation that involves the device."""
    if name == "_to_copy":
        moves = kwargs.get("device") not in (None, args[0].device)
        return moves and (isinstance(args[0], OnDevice) or not kwargs.get("non_blocking"))
    if name == "copy_":
        is_sent = isinstance(args[0], OnDevice) and any([*args[2:], kwargs.get("non_blocking")])
        return isinstance(args[0], OnDevice) != isinstance(args[1], OnDevice) and not is_sent
    if name in _MAY_MIX:  # A mask must be counted, and an index on the CPU must be copied.
        indices = [each for each in args[1] if each is not None]
        return any(each.dtype == torch.bool or each.device != args[0].device for each in indices)
    return name in _READS or (name in _SIZED_BY_VALUES and kwargs.get("output_size") is None)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False  # It has values, so code must not take its short cuts for tensors that have none.

    def __new__(cls, inner):
        if inner.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout)
        tensor.inner = inner
        return tensor

    def __repr__(self):
        return f"OnDevice({self.inner})"

    def __tensor_flatten__(self):
        return ["inner"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return OnDevice(parts["inner"])

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _RecordedOnDevice(OnDevice, RecordedNoise):
    """Torch cannot give a stand-in another class afterwards, as it does a real tensor."""

    def as_subclass(self, cls):
        return OnDevice(self.inner.as_subclass(cls))


def _run(func, args, kwargs):
    tensors = []
    _mapped(tensors.append, [*args, *kwargs.values()])
    target, reads = kwargs.get("device"), any(isinstance(each, OnDevice) for each in tensors)
    if not reads and target != DEVICE:
        return func(*args, **kwargs)
    if func.overloadpacket.__name__.lstrip("_").startswith(("linalg_eig", "linalg_qr")):
        raise NotImplementedError(f"This device has no {func}.")
    if _WAITS and _would_wait(func.overloadpacket.__name__, args, kwargs):
        _note_a_wait(func.overloadpacket.__name__)
    strays = [each for each in tensors if not isinstance(each, OnDevice) and each.ndim]
    if reads and strays and func.overloadpacket.__name__ not in _MAY_MIX:
        raise RuntimeError(f"{func} expects all tensors on one device, but found the CPU too.")
    plain_args, plain_kwargs = _mapped(_inner, args), {name: _mapped(_inner, each) for name, each in kwargs.items()}
    result = func(*plain_args, **plain_kwargs | ({"device": torch.device("cpu")} if target else {}))
    if target not in (None, DEVICE):
        return result
    if func._schema.is_mutable and torch.Tag.inplace_view not in func.tags and "out" not in kwargs:
        return args[0] if func._schema.returns else None
    cls = _RecordedOnDevice if any(isinstance(each, RecordedNoise) for each in tensors) else OnDevice
    wrapped, aliases = _mapped(cls, result), reads and (func.is_view or func._schema.is_mutable)
    return return_and_correct_aliasing(func, args, kwargs, wrapped) if aliases else wrapped


def _mapped(function, nested):
    """Over its tensors. Torch's own `tree_map` would take most of the time."""
    if isinstance(nested, torch.Tensor):
        return function(nested)
    return type(nested)([_mapped(function, each) for each in nested]) if isinstance(nested, list | tuple) else nested


def _inner(tensor):
    return tensor.inner if isinstance(tensor, OnDevice) else tensor


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """What never reaches the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "tolist" and isinstance(args[0], OnDevice):
            _note_a_wait(name)
            return args[0].inner.tolist()
        if name == "new_tensor" and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if name in ("tensor", "as_tensor") and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": None}).to(DEVICE)
        if name == "__getitem__" and isinstance(args[0], OnDevice) and isinstance(args[1], list):
            return func(args[0], torch.tensor(args[1]))
        return func(*args, **kwargs)


@contextmanager
def pretending():
    with _Constructors(), _Operations():
        yield


@contextmanager
def waits():
    """Gives a list, which collects the operations that would wait for a GPU, each with its place in the source."""
    _WAITS.append([])
    try:
        yield _WAITS[-1]
    finally:
        _WAITS.pop()


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        """The CPU's own would refuse another."""


class Leaving(SingleDeviceStrategy):
    def teardown(self):
        """Lightning would move the module back to the CPU."""
