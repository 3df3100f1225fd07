"""SAM's `model.cfg`: blocks of whole numbers and words, each checked for its shape when it is asked for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from jjm.errors import InputError, suggest
from jjm.io.files import limits
from jjm.io.files.text import read_text
from jjm.io.formats.lowestoft.tables import Line
from jjm.models.spec import Ints

T = TypeVar("T")
NONE = -1  # a key that stands for no parameter

READ = (
    *("minAge", "maxAge", "maxAgePlusGroup", "keyLogFsta", "corFlag", "keyLogFpar", "keyQpow", "keyVarF"),
    *("keyVarLogN", "keyVarObs", "obsCorStruct", "keyCorObs", "stockRecruitmentModelCode", "constRecBreaks"),
    *("noScaledYears", "keyScaledYears", "keyParScaledYA", "fbarRange", "keyBiomassTreat", "predVarObsLink"),
    *("obsLikelihoodFlag", "fixVarToWeight"),
)
ONLY_ZERO = {
    **dict.fromkeys(("fracMixF", "fracMixN", "fracMixObs"), "a mixture with Student's t"),
    "stockWeightModel": "a model of the stock weights",
    "catchWeightModel": "a model of the catch weights",
    "matureModel": "a model of maturity",
    "mortalityModel": "a model of M",
    "logNMeanAssumption": "a process about the mean or the mode",
    "initState": "a density for the first year",
}
ONLY_EMPTY = {
    "keyXtraSd": "extra variance for chosen observations",
    "keyVarLogP": "a survey of stock components",
}
# These act only under an option that is refused.
DORMANT = (
    *("keyStockWeightMean", "keyStockWeightObsVar", "keyCatchWeightMean", "keyCatchWeightObsVar"),
    *("keyMatureMean", "keyMortalityMean", "keyMortalityObsVar", "hockeyStickCurve"),
)


@dataclass(frozen=True)
class Block:
    heading: Line
    rows: list[Line] = field(default_factory=list)

    @property
    def cells(self) -> list[tuple[Line, str]]:
        return [(row, cell) for row in self.rows for cell in row.cells]


class Configuration:
    """The blocks of a file. With no file there are none, and all take their defaults."""

    def __init__(self, path: Path | None, folder: Path) -> None:
        self.file = path or folder
        self.blocks: dict[str, Block] = {}
        if path is not None:
            self._read(path)
            self._refuse_unsupported()

    def _read(self, path: Path) -> None:
        known, block = [*READ, *ONLY_ZERO, *ONLY_EMPTY, *DORMANT], None
        for number, text in enumerate(read_text(path, limit=limits.MODEL_FILE_BYTES).split("\n"), 1):
            line = Line(path, number, text, re.sub(r"[\"'“”]", " ", text.partition("#")[0]).split())
            if line.cells and line.cells[0].startswith("$"):
                name = line.cells[0][1:]
                if name not in known:
                    hint = suggest(name, known)
                    raise line.error(
                        f"the option '{name}' is not supported. {hint if 'Did' in hint else ''}".strip()
                    )
                if name in self.blocks:
                    raise line.error(f"${name} is given twice; see also {self.blocks[name].heading.place}.")
                block = self.blocks[name] = Block(line)
                line = line._replace(cells=line.cells[1:])
            if not line.cells:
                continue
            if block is None:
                raise line.error(
                    "this is not a configuration of SAM, whose blocks start with a line like $minAge."
                )
            block.rows.append(line)
        if block is None:
            raise InputError("the file has no settings. To take SAM's defaults, remove it.", path)

    def _refuse_unsupported(self) -> None:
        for name, block in self.blocks.items():
            for row, cell in block.cells:
                if name in ONLY_EMPTY:
                    raise self.error(f"{ONLY_EMPTY[name]} is not supported.", name, row)
                if name in ONLY_ZERO and row.value(cell) != 0:
                    raise self.error(
                        f"{ONLY_ZERO[name]} is not supported, so this must be 0, not {cell}.", name, row
                    )

    def error(self, cause: str, name: str, row: Line | int | None = None) -> InputError:
        """An error in a block, at its heading or at one of its rows."""
        if name not in self.blocks:
            return InputError(cause, self.file, f"the default ${name}" if name else None)
        block = self.blocks[name]
        if isinstance(row, int):
            row = block.rows[row] if row < len(block.rows) else None
        return InputError(cause, self.file, f"{(row or block.heading).place}, ${name}")

    def _whole(self, name: str, row: Line, cell: str) -> int:
        try:
            value = row.value(cell)
        except InputError as error:
            raise self.error(error.cause, name, row) from None
        if not np.isnan(value) and (value % 1 or abs(value) > 1e9):
            raise self.error(f"'{cell}' is not a whole number.", name, row)
        return NONE if np.isnan(value) else int(value)

    def _cells(self, name: str, counts: Sequence[int], what: str) -> list[tuple[Line, str]]:
        cells = self.blocks[name].cells
        if counts and len(cells) not in counts:
            raise self.error(f"this needs {what}, but has {len(cells)}.", name, 0)
        return cells

    def numbers(self, name: str, counts: Sequence[int] = (), what: str = "") -> list[int] | None:
        """A block's values, which must be as many as one of `counts`. None if it is absent."""
        if name not in self.blocks:
            return None
        return [self._whole(name, row, cell) for row, cell in self._cells(name, counts, what)]

    def number(self, name: str, default: int) -> int:
        return (self.numbers(name, [1], "one value") or [default])[0]

    def words(self, name: str, count: int, what: str) -> list[str] | None:
        return [cell for _, cell in self._cells(name, [count], what)] if name in self.blocks else None

    def choice(self, name: str, code: int | str, choices: Mapping[int, T] | Mapping[str, T]) -> T:
        for known, meaning in choices.items():
            if known == code:
                return meaning
        listed = ", ".join(f"{known} ({meaning})" for known, meaning in choices.items())
        raise self.error(f"{code} is not supported. Choose from: {listed}.", name, 0)

    def matrix(self, name: str, shape: tuple[int, int], rows_are: str, columns_are: str) -> Ints | None:
        """A key matrix, with NONE for every negative key and NA. None if it is absent."""
        if name not in self.blocks or (name == "predVarObsLink" and not self.blocks[name].rows):
            return None
        rows = self.blocks[name].rows
        keys = [[self._whole(name, row, cell) for cell in row.cells] for row in rows]
        if len(rows) != shape[0]:
            raise self.error(
                f"this needs {shape[0]} rows, one for each {rows_are}, but has {len(rows)}.", name
            )
        for row in rows:
            if len(row.cells) != shape[1]:
                cause = (
                    f"this needs {shape[1]} columns, one for each {columns_are}, but has {len(row.cells)}."
                )
                raise self.error(cause, name, row)
        return np.maximum(np.array(keys, dtype=int).reshape(shape), NONE)
