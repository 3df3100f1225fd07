"""A batch's finished cells in a file, so that an interrupted batch goes on where it stopped.

The first line is JSON, and says what the batch is. A binary record for each chunk follows: a mark, its
length and checksum, a line of JSON that names its cells and columns, and a matrix of little-endian doubles.
Records are only ever appended, and one that was cut short or damaged is fitted again.

Format 1 had a line of JSON for each cell. A file from another release is rewritten when a cell is added.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any, BinaryIO

import numpy as np

import jjm
from jjm.engine.batches.identity import brought_up_to_date, fingerprint, same_start
from jjm.engine.batches.packing import Column, Packed
from jjm.engine.batches.refit import Block, Refit
from jjm.engine.definition.model import Model
from jjm.errors import InputError

FORMAT = "jjm batch"
FORMAT_VERSION = 2
REMEDY = "Go back to what it was, or delete this file (--restart) to begin again."
MARK = b"\x89jjm chunk\n"
HEAD = struct.Struct("<QI")  # the length and the CRC-32 of what follows
SYNC_SECONDS = 1.0  # a kill loses nothing that was written, and a power cut about this much


def _text(value: object) -> str:
    return json.dumps(value, default=lambda array: np.asarray(array).tolist())


class Checkpoint:
    """The saved cells of one batch. `design` holds, by name, all but the models that the cells depend on."""

    def __init__(
        self, path: str | os.PathLike[str], models: Sequence[Model], design: Mapping[str, object]
    ) -> None:
        self.path = Path(path)
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "jjm": jjm.__version__}
        self.header = json.loads(_text(header | {"model": fingerprint(models), "design": dict(design)}))
        self.outdated: list[Block] | None = None  # the cells of a file from another release
        self.synced = monotonic()

    @contextmanager
    def _opened(self, path: Path, mode: str) -> Iterator[Any]:
        try:
            with open(path, mode) as stream:
                yield stream
        except OSError as error:
            cause = f"cannot keep a checkpoint here: {error.strerror or error}."
            raise InputError(cause, self.path) from None

    def resume(self, cells: Sequence[Model]) -> list[Block]:
        """The cells saved so far. It begins the file if there is none, and refuses that of another batch."""
        with suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._opened(self.path, "a+b") as stream:
            stream.seek(0)
            first = stream.readline(2**26)
            if not first or (self._first_line().startswith(first) and not first.endswith(b"\n")):
                stream.truncate(0)  # a kill can cut the first line short
                stream.write(self._first_line())
                return []
            saved = self._same_design(first)
            blocks = list(_lines(stream) if saved["format_version"] == 1 else _records(stream.read()))
        if not same_start(saved["model"], self.header["model"]):
            self._refuse("model")
        same_digest = saved["model"]["digest"] == self.header["model"]["digest"]
        if all(saved.get(key) == self.header[key] for key in ("format_version", "jjm")):
            if not same_digest:
                self._refuse("model")
            return blocks
        # Another release may lay out the same model in other arrays, so its cells must speak for it.
        kept, recognised = brought_up_to_date(blocks, cells)
        if not same_digest and not recognised and any(block.converged.any() for block in blocks):
            self._refuse("model")
        self.outdated = kept
        return kept

    def _first_line(self) -> bytes:
        return _text(self.header).encode() + b"\n"

    def _same_design(self, line: bytes) -> dict[str, Any]:
        try:
            saved = json.loads(line)
            if saved["format"] != FORMAT:
                raise ValueError
            if saved["format_version"] > FORMAT_VERSION:
                raise InputError("this checkpoint has a newer format. Upgrade jjm.", self.path)
            changed = [key for key, now in self.header["design"].items() if saved["design"].get(key) != now]
            model = saved["model"]
            saved["model"] = {"digest": model["digest"], "objectives": list(map(float, model["objectives"]))}
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
            cause = "this is not a checkpoint of jjm's, or it is damaged. It is untouched: move or delete it."
            raise InputError(cause, self.path) from None
        if changed:
            self._refuse(changed[0])
        return saved

    def _refuse(self, what: str) -> None:
        cause = f"cannot resume: the {what} has changed since this batch was begun. {REMEDY}"
        raise InputError(cause, self.path)

    def save(self, block: Block, *, last: bool = False) -> None:
        if self.outdated is not None:
            self._rewrite(self.outdated)
            self.outdated = None
        with self._opened(self.path, "ab") as stream:
            stream.write(_record(block))
            if last or monotonic() - self.synced >= SYNC_SECONDS:
                self._sync(stream)

    def _sync(self, stream: BinaryIO) -> None:
        stream.flush()
        os.fsync(stream.fileno())
        self.synced = monotonic()

    def _rewrite(self, blocks: Sequence[Block]) -> None:
        """The old file stays until the new one is whole."""
        beside = self.path.with_name(f"{self.path.name}.new")
        with self._opened(beside, "wb") as stream:
            stream.write(self._first_line())
            stream.writelines(map(_record, blocks))
            self._sync(stream)
            stream.close()  # Windows moves no open file
            os.replace(beside, self.path)


def _record(block: Block) -> bytes:
    about = {"cells": block.numbers, "statuses": block.statuses, "warnings": block.warnings}
    line = _text(about | {"columns": block.values.columns}).encode() + b"\n"
    body = line + np.asarray(block.values.matrix, "<f8").tobytes()
    return MARK + HEAD.pack(len(body), zlib.crc32(body)) + body


def _records(content: bytes) -> Iterator[Block]:
    """The whole records. After a damaged one, the mark shows where the next begins."""
    at, view = content.find(MARK), memoryview(content)
    while at >= 0:
        at += len(MARK)
        with suppress(ValueError, LookupError, TypeError, struct.error):
            (length, checksum), begin = HEAD.unpack_from(content, at), at + HEAD.size
            if begin + length <= len(content) and zlib.crc32(view[begin : begin + length]) == checksum:
                middle, at = content.index(b"\n", begin) + 1, begin + length
                about = json.loads(content[begin:middle])
                matrix = np.frombuffer(view[middle:at], "<f8").astype(float).reshape(len(about["cells"]), -1)
                columns = tuple(
                    Column(kind, name, tuple(s), dtype) for kind, name, s, dtype in about["columns"]
                )
                yield Block(
                    np.array(about["cells"]), about["statuses"], Packed(matrix, columns), about["warnings"]
                )
        at = content.find(MARK, at)


def _lines(stream: BinaryIO) -> Iterator[Block]:
    """The whole cells of a file in format 1."""
    for line in stream:
        with suppress(ValueError, LookupError, TypeError):
            record = json.loads(line)
            if record["crc32"] == zlib.crc32(_text([record["cell"], record["result"]]).encode()):
                yield Block.of(record["cell"], Refit(**record["result"]))
