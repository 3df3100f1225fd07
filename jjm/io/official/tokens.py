"""A JJM input file as a stream of tokens."""

from math import prod
from pathlib import Path

import numpy as np

from jjm.errors import InputError


class Tokens:
    def __init__(self, path: Path) -> None:
        self.path, self.at = path, 0
        lines = path.read_text("latin-1").splitlines()
        self.words = [word for line in lines for word in line.partition("#")[0].split()]

    def word(self) -> str:
        self.at += 1
        return self.words[self.at - 1]

    def floats(self, *shape: int) -> np.ndarray:
        if self.at + prod(shape) > len(self.words):
            raise InputError("the file ends early", self.path)
        return np.array([float(self.word()) for _ in range(prod(shape))]).reshape(shape)

    def ints(self, *shape: int) -> np.ndarray:
        return self.floats(*shape).astype(np.int64)

    def numbers(self, n: int) -> tuple[float, ...]:
        return tuple(self.floats(n).tolist())

    def integers(self, n: int) -> tuple[int, ...]:
        return tuple(self.ints(n).tolist())

    def number(self) -> float:
        return self.numbers(1)[0]

    def integer(self) -> int:
        return self.integers(1)[0]
