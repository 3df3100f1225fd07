"""Which device the compiled programs run on."""

import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

from jjm.errors import InputError, suggest

P = ParamSpec("P")
R = TypeVar("R")

KINDS = ("cpu", "gpu")
GPU_SHAPE = "JJM_GPU_SHAPE"  # set to 1, the CPU runs what a GPU would, so that those paths can be checked

_lock = threading.Lock()
_chosen: list[jax.Device | str | None] = []  # the user's own default, then one for each open `using`


def share_gpu_memory() -> None:
    """JAX would claim three quarters of a GPU at once, which leaves a second process none."""
    if not any(name.startswith(("XLA_PYTHON_CLIENT_", "XLA_CLIENT_MEM")) for name in os.environ):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def leave_gpus_alone() -> None:
    """Before JAX's first use, spare a process that will use the CPU alone from starting CUDA."""
    jax.config.update("jax_platforms", "cpu")


def check_device(kind: str | None) -> None:
    if kind is not None and kind not in KINDS:
        raise InputError(f"there is no device '{kind}'. {suggest(str(kind), KINDS)}")


def _default() -> jax.Device | str | None:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def available(kind: str | None = None) -> list[jax.Device]:
    """This process's devices of a kind, or of the kind that JAX is using."""
    check_device(kind)
    try:
        return list(jax.local_devices(backend=kind or getattr(_default(), "platform", _default())))
    except RuntimeError:
        raise InputError(
            f"the device '{kind}' was asked for, but JAX finds no {str(kind).upper()} on this machine. "
            f"{_remedy(kind)}"
        ) from None


def _remedy(kind: str | None) -> str:
    if kind != "gpu":
        return "Check the environment variable JAX_PLATFORMS."
    arm = platform.machine().lower() in ("arm64", "aarch64")
    if sys.platform == "win32" and arm:
        reason = "JAX has no build for Windows on ARM, and no CUDA for any Windows."
    elif sys.platform == "win32":
        reason = "JAX has no CUDA for Windows. For an NVIDIA GPU, install jjm's `cuda` extra under WSL2."
    elif sys.platform == "darwin" and not arm:
        reason = "JAX no longer has builds for Intel Macs, and has no CUDA for any Mac."
    elif sys.platform == "darwin":
        reason = "JAX has no CUDA for Macs, and Apple's GPUs lack the double precision that jjm needs."
    else:
        reason = (
            "An NVIDIA GPU needs Linux, its driver and jjm's `cuda` extra. "
            "JAX has no CUDA for Windows, and no builds at all for Intel Macs or Windows on ARM."
        )
    return f"{reason} Leave the option out to use the CPU."


def is_accelerator(device: jax.Device | None = None) -> bool:
    """Whether a device, by default the one in use, is to be given wide vectorised work."""
    return (device or available()[0]).platform != "cpu" or os.environ.get(GPU_SHAPE) == "1"


@contextmanager
def using(kind: str | None) -> Iterator[None]:
    """Run on this kind of device, or stay on the present one. Single fits inside it follow.

    Unlike `jax.default_device`, it reaches other threads.
    """
    wanted, present = available(kind), _default()
    if wanted == available() and (present is not None or wanted[0].platform == "cpu"):
        yield
        return
    with _lock:
        _chosen.extend([wanted[0]] if _chosen else [present, wanted[0]])
        jax.config.update("jax_default_device", wanted[0])
    try:
        yield
    finally:
        with _lock:  # threads may leave in any order
            del _chosen[max(i for i, each in enumerate(_chosen) if each is wanted[0])]
            jax.config.update("jax_default_device", _chosen[-1])
            if len(_chosen) == 1:
                _chosen.clear()


def for_one_fit(kind: str | None) -> AbstractContextManager[None]:
    """The CPU, unless a device has been asked for. One fit is a long chain of small steps."""
    cpu_allowed = "cpu" in (jax.config.jax_platforms or "cpu")  # type: ignore[attr-defined]
    return using("cpu" if kind is None and _default() is None and cpu_allowed else kind)


def on_its_device(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function on the device that its keyword argument `device` names."""

    @wraps(function)
    def placed(*arguments: P.args, **options: P.kwargs) -> R:
        with using(options.get("device")):  # type: ignore[arg-type]
            return function(*arguments, **options)

    return placed
