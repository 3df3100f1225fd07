"""Process-wide JAX settings, and the threads that keep every core busy."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from platformdirs import user_cache_dir

T = TypeVar("T")
R = TypeVar("R")

jax.config.update("jax_enable_x64", True)


def _use_compile_cache() -> None:
    """Compiling costs more than fitting, so keep programs on disk unless the user has chosen otherwise."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder is None:
        folder = os.environ.get("JJM_CACHE_DIR", user_cache_dir("jjm", appauthor=False))
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError:  # an empty name or a read-only home: run without a cache
            return
        jax.config.update("jax_compilation_cache_dir", folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _compile_for_small_loops() -> None:
    """Unrolling our short loops doubles the compile time and gains little. XLA has only a global switch."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags and flags.startswith(("--", " ")) == bool(flags):
        options = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_optimize_for_size"
        os.environ["XLA_FLAGS"] = f"{flags} {options}".strip()


_use_compile_cache()
_compile_for_small_loops()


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
