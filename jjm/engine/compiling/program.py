"""`jax.jit` for programs like ours, which have hundreds of small operations and few large ones.

On a CPU, XLA's defaults spend several times as long compiling such a program for little gain in its speed.
"""

import gc
import os
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache, lru_cache, partial, update_wrapper
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jjm.engine.compiling import saved_programs

MOST_MAPS = 0.6  # as a share of the system's limit
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # not in every version of XLA
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_experimental_ynn_fusion_type": ""}
# Both split an operation into several kernels, which only pays on large arrays. We spread calls over cores.
_SKIPPED_PASSES = "tree_reduction_rewriter,cpu-parallel-task-assigner"

# Tracing holds Python's lock anyway. Taking turns lets the first program start compiling while the next is
# traced, and lets the next reuse what the first has traced. Background threads load saved programs in
# turn too, so that the first can run meanwhile.
_TRACING = threading.RLock()


@cache
def _accepted(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _device() -> jax.Device:
    """Where a program runs unless its arguments are placed."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def _on_cpu() -> bool:
    return bool(_device().platform == "cpu")


def _make_room() -> None:
    """Each compiled kernel takes memory maps, and a process that passes Linux's limit on them is aborted.

    A long session would, so its programs are dropped first. They come back from the cache when next called.
    """
    with suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > MOST_MAPS * limit:
            jax.clear_caches()
            gc.collect()


def _compile(jitted: Any, arguments: tuple[Any, ...]) -> Any:
    with _TRACING:
        _make_room()
        lowered = jitted.lower(*arguments)
    return lowered.compile()


def _signature(leaf: Any) -> tuple[Any, ...]:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return (type(leaf).__name__,)


class _Slot:
    """One compiled form of a program, which the first thread to ask fills."""

    def __init__(self, *_key: Any) -> None:
        self.lock = threading.Lock()
        self.call: Callable[..., Any] | None = None


class Program:
    """A compiled function. It may also be called while another is traced, and is then traced only once."""

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnums: tuple[int, ...],
        once: bool,
        one_thread: bool = False,
    ) -> None:
        self.one_thread = one_thread
        self.function, self.static_argnums, self.once = function, static_argnums, once
        self.jitted = jax.jit(function, static_argnums=static_argnums)  # for `jax.export` and the like
        self._tuned: Any = None
        self._slot, self._slots_lock = lru_cache(maxsize=256)(_Slot), threading.Lock()
        update_wrapper(self, function)

    def _jit_for_cpu(self, function: Callable[..., Any]) -> Any:
        options: dict[str, Any] = {name: v for name, v in _OLDER_EMITTERS.items() if _accepted(name, v)}
        if self.one_thread:
            options |= {name: v for name, v in _ONE_THREAD.items() if _accepted(name, v)}
        quick = self.once or os.environ.get("JJM_QUICK_COMPILE") == "1"
        options["xla_backend_optimization_level"] = 0 if quick else 1
        options["xla_disable_hlo_passes"] = _SKIPPED_PASSES
        return jax.jit(function, static_argnums=self.static_argnums, compiler_options=options)

    def _for_device(self) -> Any:
        if not _on_cpu():
            return self.jitted
        self._tuned = self._tuned or self._jit_for_cpu(self.function)
        return self._tuned

    def _dynamic(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(each for i, each in enumerate(arguments) if i not in self.static_argnums)

    def __call__(self, *arguments: Any) -> Any:
        return self.prepared(*arguments)(*arguments)

    def prepared(self, *arguments: Any) -> Callable[..., Any]:
        """The compiled form for arguments like these. A loop on the host saves its look-up by keeping it."""
        leaves, tree = jax.tree.flatten(self._dynamic(arguments))
        # JAX takes compiler settings only on the outermost program.
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.jitted
        placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
        if placed or not _on_cpu() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._for_device()
        statics = tuple(arguments[i] for i in self.static_argnums)
        key = (statics, tree, tuple(map(_signature, leaves)), _device().id)
        with self._slots_lock:
            slot = self._slot(key)
        with slot.lock:
            if slot.call is None:
                slot.call = self._prepare(key, arguments)
        return slot.call

    def _prepare(self, key: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        with nullcontext() if threading.current_thread() is threading.main_thread() else _TRACING:
            path = saved_programs.path_for(repr((self.function.__module__, self, key)))
            compiled = path and saved_programs.load(path, self._dynamic(arguments), _device())
        if path is None:
            _compile(self._for_device(), arguments)
            return self._for_device()  # it finds that compilation, and JAX's debugging switches still work
        if compiled is None:
            compiled = _compile(self._jit_for_cpu(saved_programs.unseen(self.function)), arguments)
            saved_programs.save(path, compiled)
        return partial(self._run, compiled)

    def _run(self, compiled: Any, *arguments: Any) -> Any:
        return compiled(*self._dynamic(arguments))

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def __repr__(self) -> str:
        return f"<program {self.function.__module__}.{self.function.__qualname__}>"


def program(
    *, static_argnums: tuple[int, ...] = (), once: bool = False, one_thread: bool = False
) -> Callable[[Callable[..., Any]], Program]:
    """Compile a function of positional arguments.

    `once` is for a program that is called a few times only: it compiles sooner and runs about three times
    slower. Setting JJM_QUICK_COMPILE=1 treats every program so. `one_thread` keeps sums and products
    from XLA's threaded libraries, which cost more than they give on many small arrays.
    """
    return lambda function: Program(function, static_argnums, once, one_thread)
