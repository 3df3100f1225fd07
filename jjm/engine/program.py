"""`jax.jit` with compiler settings for programs like ours: hundreds of small operations, few large ones.

On a CPU, XLA's defaults spend twice as long compiling such a program for no gain in its speed.
"""

import os
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Any

import jax

_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # not in every version of XLA


@cache
def _accepted(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _on_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


class Program:
    """A compiled function. It may also be called while another is traced, and is then traced only once."""

    def __init__(self, function: Callable[..., Any], static_argnums: tuple[int, ...], once: bool) -> None:
        self.function, self.static_argnums, self.once = function, static_argnums, once
        self.jitted = jax.jit(function, static_argnums=static_argnums)  # for `jax.export` and the like
        self._tuned: Any = None
        update_wrapper(self, function)

    def _for_device(self) -> Any:
        if not _on_cpu():
            return self.jitted
        if self._tuned is None:
            options: dict[str, Any] = {name: v for name, v in _OLDER_EMITTERS.items() if _accepted(name, v)}
            quick = self.once or os.environ.get("JJM_QUICK_COMPILE") == "1"
            options["xla_backend_optimization_level"] = 0 if quick else 1
            self._tuned = jax.jit(self.function, static_argnums=self.static_argnums, compiler_options=options)
        return self._tuned

    def __call__(self, *arguments: Any) -> Any:
        # JAX takes compiler settings only on the outermost program.
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        return (self.jitted if traced else self._for_device())(*arguments)

    def __reduce__(self) -> str:
        return self.function.__qualname__


def program(
    *, static_argnums: tuple[int, ...] = (), once: bool = False
) -> Callable[[Callable[..., Any]], Program]:
    """Compile a function of positional arguments.

    `once` is for a program that is called a few times only: it compiles three times faster, and runs three
    times slower. Setting JJM_QUICK_COMPILE=1 treats every program so.
    """
    return lambda function: Program(function, static_argnums, once)
