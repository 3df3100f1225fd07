"""Other programs' files. Each reader turns them into a specification, and holds no equations."""

from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple


class Format(NamedTuple):
    """Where a format's parts live, each as "module:name". They are imported only when they are used."""

    endings: tuple[str, ...]  # of the file that a user names; FOLDER lets a folder stand for it
    reader: str  # a function of that path that returns the specification
    recogniser: str | None = None  # a test of that path, where its ending is not proof enough

    def takes(self, path: Path) -> bool:
        if (FOLDER if path.is_dir() else path.suffix.lower()) not in self.endings:
            return False
        return self.recogniser is None or resolve_name(self.recogniser)(path)

    def read(self, path: Path) -> Any:
        return resolve_name(self.reader)(path)


FOLDER = "/"
FORMATS = {
    "JJM": Format((".ctl",), "jjm.io.formats.jjm:read_control"),
    "ASAP": Format((".dat",), "jjm.io.formats.asap:read_asap", "jjm.io.formats.asap:is_asap"),
    "SAM": Format(
        (".cfg", FOLDER), "jjm.io.formats.lowestoft:read_stock", "jjm.io.formats.lowestoft:holds_stock"
    ),
}


def format_of(path: Path) -> Format | None:
    """The other program's format that this file or folder is in, if any."""
    return next((each for each in FORMATS.values() if each.takes(path)), None)
