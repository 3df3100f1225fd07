"""Which devices a batch runs on, and how many cells they take at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jjm.engine.batches.prediction import MOST_TERMS
from jjm.engine.optimising.lbfgs import MEMORY, Objective
from jjm.errors import InputError, suggest

KINDS = ("cpu", "gpu")
CPU_LANES = 8  # enough for matrix products; more only wait longer for the slowest
ACCELERATOR_LANES = 256
MEMORY_SHARE = 0.25  # of a device's memory, which leaves room for Hessians and a wrong estimate
CPU_BYTES, ACCELERATOR_BYTES = 2**30, 8 * 2**30  # for a device that reports no limit
TAPE = 30  # numbers that a gradient keeps for each number of the data, generously


def check_device(kind: str | None) -> None:
    if kind is not None and kind not in KINDS:
        raise InputError(f"there is no device '{kind}'. {suggest(str(kind), KINDS)}")


def available(kind: str | None = None) -> list[Any]:
    """This process's devices of a kind, or of the kind that JAX is using."""
    check_device(kind)
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    try:
        return list(jax.local_devices(backend=kind or getattr(default, "platform", default)))
    except RuntimeError:
        raise InputError(
            f"the device '{kind}' was asked for, but JAX finds no {str(kind).upper()} on this machine. "
            "An NVIDIA GPU needs its driver and jjm's `cuda` extra. Leave the option out to use the CPU."
        ) from None


@contextmanager
def using(kind: str | None) -> Iterator[None]:
    """Run on this kind of device. Unlike `jax.default_device`, it reaches other threads."""
    before, wanted = jax.config.jax_default_device, available(kind)  # type: ignore[attr-defined]
    if wanted == available():
        yield
        return
    jax.config.update("jax_default_device", wanted[0])
    try:
        yield
    finally:
        jax.config.update("jax_default_device", before)


def is_accelerated() -> bool:
    return available()[0].platform != "cpu"


def lanes_for(problem: Objective, cells: int, device: jax.Device, sharers: int = 1) -> int:
    """How many of its cells a device should run at once, when so many batches may share its memory."""
    accelerated = device.platform != "cpu"
    memory = (device.memory_stats() or {}).get("bytes_limit")
    room = MEMORY_SHARE * ((memory or ACCELERATOR_BYTES) / sharers if accelerated else CPU_BYTES)
    leaves = sum(np.size(leaf) for leaf in jax.tree.leaves(problem))
    numbers = (6 * MEMORY + 20 + 2 * MOST_TERMS) * np.size(problem.free) + TAPE * leaves
    return max(min(ACCELERATOR_LANES if accelerated else CPU_LANES, int(room / (8 * numbers)), cells), 1)
