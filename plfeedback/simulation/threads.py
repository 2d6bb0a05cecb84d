"""Who gets the cores. Around the fast path, torch's operations are small, and its threads cost more than they save."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")

_local = threading.local()


def available() -> int:
    """The user's thread count, even while torch is held to one."""
    return getattr(_local, "available", None) or torch.get_num_threads()


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Give torch this many threads. The kernel keeps all that are `available`."""
    before, outer = torch.get_num_threads(), getattr(_local, "available", None)
    _local.available = available()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _local.available = outer


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`function` of each item, in order, with one core for each call."""
    with torch_threads(1):
        pool = ThreadPoolExecutor(available(), initializer=torch.set_num_threads, initargs=(1,))
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)
