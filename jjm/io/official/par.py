"""ADMB's `.par` file."""

import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np


@dataclass(frozen=True, eq=False)
class ParFile:
    objective: float
    blocks: dict[str, np.ndarray]  # by the file's names, such as "Mest[1]"; always [rows, columns]


def read_par(path: str | PathLike[str]) -> ParFile:
    header, *lines = Path(path).read_text().splitlines()
    rows: dict[str, list[list[float]]] = {}
    for line in lines:
        if line.startswith("#"):
            block = rows.setdefault(line.strip("#: \t"), [])
        elif line.strip():
            block.append([float(word) for word in line.split()])
    objective = float(re.findall(r"value = (\S+)", header)[0])
    return ParFile(objective, {name: np.array(block, ndmin=2) for name, block in rows.items()})
