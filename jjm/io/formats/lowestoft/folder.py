"""Which file of a stock's folder is which, by SAM's names, the ICES ones, or an index file."""

import re
from pathlib import Path, PureWindowsPath

from jjm.errors import InputError
from jjm.io.files.text import find_file, read_text

CONFIGURATION = "model.cfg"
NAMES = {  # SAM's, and then those of ICES
    "catch": ("cn", "canum"),
    "weight": ("cw", "weca"),
    "stock_weight": ("sw", "west"),
    "natural_mortality": ("nm", "natmor"),
    "maturity": ("mo", "matprop"),
    "f_before_spawning": ("pf", "fprop"),
    "m_before_spawning": ("pm", "mprop"),
    "surveys": ("survey", "fleet", "tun"),
    "landed_share": ("lf",),
    "landing_weight": ("lw", "weland"),
    "discard_weight": ("dw", "wedis"),
    "landed_numbers": ("lanum",),
}
REQUIRED = ("catch", "weight", "stock_weight", "natural_mortality", "maturity", "surveys")
# An index file lists the total catch, and then these in order.
LISTED = (
    "catch",
    "weight",
    "stock_weight",
    "natural_mortality",
    "maturity",
    "f_before_spawning",
    "m_before_spawning",
)

_ENDINGS = ("", ".dat", ".txt", ".low", ".prn", ".csv", ".tsv")
_OTHER_CATCH = re.compile(r"cn_(\d+|[a-z]|sum(_\d+)?)\.dat", re.IGNORECASE)
_TAGS = re.compile(r"(tags?|recaptures?)\.(dat|txt)", re.IGNORECASE)
_INDEX = re.compile(r"index|(ind|idx)(\.|$)", re.IGNORECASE)
_LARGEST_INDEX = 10_000  # bytes


def _files(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    except OSError:
        return []


def _named(role: str, files: list[Path]) -> list[Path]:
    """The files that have one of a table's names, or failing that, have it as a word of theirs."""
    own, *ices = NAMES[role]
    stems = {path: path.stem.casefold() for path in files if path.suffix.lower() in _ENDINGS}
    exact = [path for path, stem in stems.items() if stem in NAMES[role]]
    words = {path: re.split(r"[-_. ]", stem) for path, stem in stems.items()}
    return exact or [path for path in stems if words[path][-1] == own or set(ices) & set(words[path])]


def _listing(path: Path) -> dict[int, str]:
    """The file names in an index file, by line; nothing if it is some other file."""
    if not _INDEX.search(path.name) or path.stat().st_size > _LARGEST_INDEX or path.suffix.lower() == ".html":
        return {}
    try:
        lines = read_text(path).split("\n")
    except InputError:
        return {}
    names = {number: line.strip('\t ",;') for number, line in enumerate(lines[2:], 3)}
    listed = {
        number: PureWindowsPath(name).name for number, name in names.items() if re.search(r"[^\W\d]", name)
    }
    is_table = any(re.fullmatch(r"[-\d\s.]+|.*[,;\t].*", name) for name in names.values())
    return listed if len(listed) > len(LISTED) and not is_table else {}


def _is_survey_file(path: Path) -> bool:
    """Its third line is a name, where a table has its years."""
    lines = [line.strip('\t "') for line in read_text(path).split("\n")[2:] if line.strip()]
    return len(lines) > 4 and not lines[0][:1].isdigit() and bool(re.match(r"\d{4}\W+\d{4}", lines[1]))


def _by_index(index: Path, files: list[Path]) -> dict[str, Path]:
    listing = _listing(index)
    lines = {Path(name): number for number, name in listing.items()}
    chosen = dict(zip(LISTED, list(lines)[1:], strict=False))
    # With discards, the usual places hold the landings, and the whole catch is listed further down.
    for role in NAMES:
        if len(named := _named(role, list(lines))) == 1:
            chosen[role] = named[0]
    found = {
        role: find_file(name, index.parent, file=index, place=f"line {lines[name]}")
        for role, name in chosen.items()
    }
    later = [name.casefold() for name in list(listing.values())[1 + len(LISTED) :]]
    surveys = [path for path in files if path.name.casefold() in later and _is_survey_file(path)]
    return ({"surveys": surveys[0]} if surveys else {}) | found


def _home(folder: Path) -> Path | None:
    """The folder of the tables. stockassessment.org keeps them in data/, beside conf/."""
    beside = [folder / ".." / "data"] if folder.resolve().name == "conf" else []
    below = [folder / "data"] if (folder / "conf").is_dir() else []
    for home in (folder, *below, *beside):
        files = _files(home)
        if _named("catch", files) or any(
            _OTHER_CATCH.fullmatch(path.name) or _listing(path) for path in files
        ):
            return home
    return None


def holds_stock(path: Path) -> bool:
    """Whether this is SAM's configuration, or a folder with one or with Lowestoft tables."""
    return not path.is_dir() or (path / CONFIGURATION).is_file() or _home(path) is not None


def find_configuration(folder: Path) -> Path | None:
    found = [path for path in _files(folder) + _files(folder / "conf") if path.suffix.lower() == ".cfg"]
    found = [path for path in found if path.name.casefold() == CONFIGURATION][:1] or found
    if len(found) > 1:
        raise InputError(f"there are several configurations: {_both(found)}. Name the one to use.", folder)
    return found[0] if found else None


def _both(paths: list[Path]) -> str:
    return " and ".join(path.name for path in paths)


def find_tables(folder: Path) -> dict[str, Path]:
    """The file of each table that is there, by the keys of `NAMES`."""
    home = _home(folder) or folder
    files = _files(home)
    for path in files:
        if _OTHER_CATCH.fullmatch(path.name):
            raise InputError("several catch fleets are not supported. Keep only their sum, as cn.dat.", path)
        if _TAGS.fullmatch(path.name):
            raise InputError("tags are not supported. To fit without them, move this file away.", path)
    has_sams_names = any(path.stem.casefold() == "cn" for path in files)
    indices = [] if has_sams_names else [path for path in files if _listing(path)]
    if len(indices) > 1:
        raise InputError(f"there are several index files: {_both(indices)}. Keep one.", home)
    found = _by_index(indices[0], files) if indices else {}
    for role in [role for role in NAMES if role not in found]:
        named = _named(role, files)
        if role == "surveys" and not named:
            named = [path for path in files if path.stem.casefold() == "index" and _is_survey_file(path)]
        if len(named) > 1:
            raise InputError(f"{_both(named)} are names for the same table. Keep one.", home)
        if named:
            found[role] = named[0]
        elif role in REQUIRED:
            raise InputError(f"there is no {describe(role)}.", home)
    return found


def describe(role: str) -> str:
    own, ices, *_ = NAMES[role]
    return f"{own}.dat or {ices.upper()}"
