"""Process-wide JAX settings, and the threads that keep every core busy."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jjm.engine.compiling import cache

T = TypeVar("T")
R = TypeVar("R")

jax.config.update("jax_enable_x64", True)
cache.set_up()


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_background(function: Callable[..., R], *arguments: Any) -> Future[R]:
    """Start a call in another thread. XLA releases Python's lock while it compiles and runs."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


def on_all_cores(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map over threads. The first call runs alone, so that a program is compiled only once."""
    first, *rest = items
    results = [function(first)]
    if rest:
        with ThreadPoolExecutor(min(cores(), 8)) as pool:
            results += pool.map(function, rest)
    return results
