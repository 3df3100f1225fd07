"""How many cells a device takes at a time."""

import jax
import numpy as np

from jjm.engine.batches.prediction import MOST_TERMS
from jjm.engine.compiling.devices import is_accelerator
from jjm.engine.optimising.lbfgs import MEMORY, Objective

CPU_LANES = 8  # enough for matrix products; more only wait longer for the slowest
ACCELERATOR_LANES = 256
MEMORY_SHARE = 0.25  # of a device's memory, which leaves room for Hessians and a wrong estimate
CPU_BYTES, ACCELERATOR_BYTES = 2**30, 8 * 2**30  # for a device that reports no limit
TAPE = 30  # numbers that a gradient keeps for each number of the data, generously


def lanes_for(problem: Objective, cells: int, device: jax.Device, sharers: int = 1) -> int:
    """How many of its cells a device should run at once, when so many batches may share its memory."""
    accelerated = is_accelerator(device)
    memory = (device.memory_stats() or {}).get("bytes_limit")
    room = MEMORY_SHARE * ((memory or ACCELERATOR_BYTES) / sharers if accelerated else CPU_BYTES)
    leaves = sum(np.size(leaf) for leaf in jax.tree.leaves(problem))
    numbers = (6 * MEMORY + 20 + 2 * MOST_TERMS) * np.size(problem.free) + TAPE * leaves
    return max(min(ACCELERATOR_LANES if accelerated else CPU_LANES, int(room / (8 * numbers)), cells), 1)
