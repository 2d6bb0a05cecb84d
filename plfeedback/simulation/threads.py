"""Who gets the cores. Around the fast path, torch's operations are small, and its threads cost more than they save."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from plfeedback.core.isolation import start_worker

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


@contextmanager
def shared_among_ranks(distributed: bool) -> Iterator[None]:
    """Let `spread` use every process of a distributed run. Each must then make the same calls."""
    _local.ranks = distributed
    try:
        yield
    finally:
        _local.ranks = False


def spread(function: Callable[[T], R], items: Sequence[T], *, threaded: bool) -> list[R]:
    """`function` of each item, in order, on as many cores as may be used."""
    run = _in_parallel if threaded else map
    if not getattr(_local, "ranks", False):
        return list(run(function, items))
    rank, ranks = torch.distributed.get_rank(), torch.distributed.get_world_size()
    shares: list[Any] = [None] * ranks
    torch.distributed.all_gather_object(shares, list(run(function, items[rank::ranks])))
    return [shares[index % ranks][index // ranks] for index in range(len(items))]


def _in_parallel(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    with torch_threads(1):
        pool = ThreadPoolExecutor(available(), initializer=start_worker)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


def one_ahead(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`function` of each item, in order. Each is computed on another thread while the one before it is in use."""
    with ThreadPoolExecutor(1, initializer=start_worker) as pool:
        waiting = None
        for item in items:
            submitted = pool.submit(function, item)
            if waiting is not None:
                yield waiting.result()
            waiting = submitted
        if waiting is not None:
            yield waiting.result()
