"""Who gets the cores, and how a call is kept apart from its caller's modes and from calls in other threads.

Around the fast path, torch's operations are small, and its own threads cost more than they save.
"""

import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch

_SECONDS_OF_SILENCE = 30.0

log = logging.getLogger(__name__)

_turn, _local = threading.Lock(), threading.local()


@contextmanager
def isolated() -> Iterator[None]:
    """Decorates each entry to the library. It gets its turn, with gradients on, no autocast, and tensors on the CPU.

    A default dtype of float64 is followed, since the problem's own tensors were made in it.
    """
    with own_turn(), ExitStack() as modes:
        if torch.is_inference_mode_enabled():
            modes.enter_context(torch.inference_mode(False))
        modes.enter_context(torch.enable_grad())
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            modes.enter_context(torch.autocast(device, enabled=False))
        if torch.get_default_device().type != "cpu":
            modes.enter_context(torch.device("cpu"))
        if (dtype := torch.get_default_dtype()) not in (torch.float32, torch.float64):
            modes.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        yield


@contextmanager
def own_turn() -> Iterator[None]:
    """Wait for calls in other threads to end.

    A call borrows torch's generator and thread count, and Python's warning filters, which belong to the whole process.
    """
    if getattr(_local, "has_the_turn", False):
        yield
        return
    turn = _turn
    has_waited = not turn.acquire(blocking=False)
    if has_waited and not turn.acquire(timeout=_SECONDS_OF_SILENCE):
        log.warning("Waiting for a call of plfeedback in another thread to end. To train side by side, use processes.")
        turn.acquire()
    try:
        _local.has_the_turn = True
        if has_waited or threading.current_thread() is not threading.main_thread():
            # A thread keeps the count in force when it first used torch, which another call may have lowered.
            with ThreadPoolExecutor(1) as fresh:
                torch.set_num_threads(fresh.submit(torch.get_num_threads).result())
        yield
    finally:
        _local.has_the_turn = False
        turn.release()


def start_worker() -> None:
    """In a thread that does part of a call's work: it shares that call's turn, and takes one core."""
    _local.has_the_turn = True
    torch.set_num_threads(1)


def _after_fork() -> None:
    """The thread that had the turn may not exist in the child."""
    global _turn
    _turn = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


T = TypeVar("T")
R = TypeVar("R")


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
    """Let `parallel_map` use every process of a distributed run. Each must then make the same calls."""
    _local.ranks = distributed
    try:
        yield
    finally:
        _local.ranks = False


def parallel_map(function: Callable[[T], R], items: Sequence[T], *, threaded: bool) -> list[R]:
    """`function` of each item, in order, on as many cores as may be used."""
    run = _in_parallel if threaded else map
    if not getattr(_local, "ranks", False):
        return list(run(function, items))
    rank, ranks = torch.distributed.get_rank(), torch.distributed.get_world_size()
    shares = from_every_rank(list(run(function, items[rank::ranks])))
    return [shares[index % ranks][index // ranks] for index in range(len(items))]


def from_every_rank(own: T) -> list[T]:
    """What each of the processes that share a `parallel_map` gives."""
    if not getattr(_local, "ranks", False):
        return [own]
    found: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(found, own)
    return found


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
