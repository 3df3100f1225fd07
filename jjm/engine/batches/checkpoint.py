"""A batch's finished cells in a file, so that an interrupted batch goes on where it stopped.

The file is JSON, one record a line. The first says what the batch is; each of the rest is a cell and its
checksum. Records are only ever appended, and one that was cut short or damaged is fitted again.
"""

import hashlib
import inspect
import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

import jjm
from jjm.engine.definition.model import Model
from jjm.engine.optimising.search import Search
from jjm.errors import InputError

FORMAT = "jjm batch"
FORMAT_VERSION = 1
REMEDY = "Go back to what it was, or delete this file (--restart) to begin again."


def _text(value: Any) -> str:
    return json.dumps(value, default=lambda array: np.asarray(array).tolist())


def fingerprint(models: Sequence[Model]) -> dict[str, Any]:
    """What identifies some models: a digest of their data, settings and code, and their objectives.

    The objective at the start stands for what a function reads from outside its arguments, and for changes
    too small for the digest.
    """
    digest, objectives = hashlib.sha256(), []
    for model in models:
        problem = model.problem
        for array in (*problem.arrays, model.free, model.random, model.lower, model.upper, model.start):
            # Single precision hides the last bits, in which another machine's logarithms may differ.
            with np.errstate(over="ignore"):
                digest.update(repr(np.shape(array)).encode() + np.asarray(array).astype("<f4").tobytes())
        plain = [s for s in problem.structure.settings if isinstance(s, str | int)]
        digest.update(repr((model.elements.names, plain)).encode())
        # A built-in model's code is left out, so that a later release can resume the batch.
        for function in (model.function, model.derived) if model.spec is None else ():
            with suppress(OSError, TypeError):
                digest.update(inspect.getsource(function).encode())  # type: ignore[arg-type]
        objectives.append(float(Search(problem).evaluate(model.start).objective))
    return {"digest": digest.hexdigest(), "objectives": objectives}


class Checkpoint:
    """The saved cells of one batch. `design` holds, by name, all but the models that the cells depend on."""

    def __init__(
        self, path: str | os.PathLike[str], models: Sequence[Model], design: Mapping[str, Any]
    ) -> None:
        self.path = Path(path)
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "jjm": jjm.__version__}
        self.header = json.loads(_text(header | {"model": fingerprint(models), "design": dict(design)}))

    @contextmanager
    def _opened(self, mode: str) -> Iterator[Any]:
        try:
            with open(self.path, mode) as stream:
                yield stream
        except OSError as error:
            raise InputError(
                f"cannot keep a checkpoint here: {error.strerror or error}.", self.path
            ) from None

    def resume(self) -> dict[int, dict[str, Any]]:
        """The cells saved so far. It begins the file if there is none, and refuses that of another batch."""
        with suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._opened("a+b") as stream:
            stream.seek(0)
            if not (first := stream.readline(2**26)):
                stream.write(_text(self.header).encode())
                return {}
            self._check(first)
            cells = {}
            for line in stream:
                with suppress(ValueError, LookupError, TypeError):
                    record = json.loads(line)
                    if record["crc32"] == zlib.crc32(_text([record["cell"], record["result"]]).encode()):
                        cells[record["cell"]] = record["result"]
        return cells

    def _check(self, line: bytes) -> None:
        try:
            saved, now = json.loads(line), self.header
            if saved["format"] != FORMAT:
                raise ValueError
            if saved["format_version"] > FORMAT_VERSION:
                raise InputError("this checkpoint has a newer format. Upgrade jjm.", self.path)
            changed = [key for key, value in now["design"].items() if saved["design"].get(key) != value]
            if saved["model"]["digest"] != now["model"]["digest"] or not np.allclose(
                saved["model"]["objectives"], now["model"]["objectives"], 1e-10, 1e-12, equal_nan=True
            ):
                changed = ["model"]
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            cause = "this is not a checkpoint of jjm's, or it is damaged. It is untouched: move or delete it."
            raise InputError(cause, self.path) from None
        if changed:
            cause = f"cannot resume: the {changed[0]} has changed since this batch was begun. {REMEDY}"
            raise InputError(cause, self.path)

    def save(self, cells: Mapping[int, Mapping[str, Any]]) -> None:
        with self._opened("ab") as stream:
            for number, result in cells.items():
                record = {
                    "cell": number,
                    "result": result,
                    "crc32": zlib.crc32(_text([number, result]).encode()),
                }
                stream.write(b"\n" + _text(record).encode())  # the line before may have been cut short
            stream.flush()
            os.fsync(stream.fileno())
