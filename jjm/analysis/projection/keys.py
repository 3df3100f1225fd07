"""Refusals that name the key of a projection's settings at which they arose."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jjm.errors import InputError, suggest


@contextmanager
def under(key: str, file: Any = None) -> Iterator[None]:
    """Place any refusal below a key."""
    try:
        yield
    except InputError as error:
        place = ".".join(part for part in (key, error.place) if part)
        raise InputError(error.cause, error.file or file, place) from None


def table_of(value: Any, known: Any) -> dict[str, Any]:
    """A table whose keys are all known."""
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table of names and values, not {value!r}.")
    for key in value:
        if key not in known:
            raise InputError(f"unknown name. {suggest(key, known) or 'There are none.'}", place=str(key))
    return dict(value)
