"""How jjm refuses bad input, and how it flags input that it accepts with a caveat."""

from collections.abc import Iterable
from difflib import get_close_matches
from os import PathLike


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause; the command exits with status 2."""

    def __init__(self, cause: str, file: str | PathLike[str] | None = None, place: str | None = None) -> None:
        super().__init__(cause, file, place)
        self.cause, self.file, self.place = cause, file, place

    def __str__(self) -> str:
        return ": ".join(str(part) for part in (self.file, self.place, self.cause) if part)


class InputWarning(UserWarning):
    """Input that was accepted, but treated in a way that the user should know of."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a wrong one, or lists the choices."""
    choices = {str(choice).casefold(): str(choice) for choice in known}
    if nearest := get_close_matches(str(name).casefold(), choices, n=1):
        return f"Did you mean '{choices[nearest[0]]}'?"
    listed = list(choices.values())
    return f"Choose from: {', '.join(listed[:20])}{', …' if len(listed) > 20 else ''}." if listed else ""
