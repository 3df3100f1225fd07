"""Our parameters in the blocks of the official program's `.par` file, and back."""

import warnings
from typing import NamedTuple

import numpy as np

from jjm.engine import Model
from jjm.errors import InputError, InputWarning
from jjm.io.files.text import StrPath
from jjm.io.formats.jjm.par import ParFile, read_bar, read_par
from jjm.models.catch_at_age import selectivity
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.options import beyond_jjm
from jjm.models.catch_at_age.spec import Fleet, Steps
from jjm.models.spec import Floats, Ints

FUTURE_DEVIATIONS = "rec_dev_future"
_NOT_OURS = -1  # the position of a placeholder
_SPLINE_NODES = 4
_ZERO_CATCH_LOG_F = -14.0  # where the official program aims for a zero catch
_SAME_VALUE = 1e-6
# For each kind of fleet, the blocks of the curves: the form that uses each, and its column in our leaf.
_CURVES = {
    "fsh": {
        "logsel_slope": ("logistic", 0),
        "sel50": ("logistic", 1),
        "logsel_p1": ("fishery_dome", 0),
        "logsel_p2": ("fishery_dome", 1),
        "logsel_p3": ("fishery_dome", 2),
    },
    "ind": {
        "logsel_slope": ("logistic", 0),
        "sel50": ("logistic", 1),
        "logsel_p1": ("index_dome", 0),
        "sel_p2": ("index_dome", 1),
        "logsel_p3": ("index_dome", 2),
    },
}


class _Record(NamedTuple):
    """One fleet's selectivity."""

    form: str | None  # None for a fleet that shares another's
    positions: Ints  # [blocks, parameters of a block]
    shape: tuple[int, int]  # of the official coefficients


def selected_classes(model: CatchAtAge, fleet: Fleet) -> int:
    """The official program's number of selected ages, which it sets for every form."""
    spec, flat_after = model.fitted_spec, fleet.selectivity.flat_after
    return spec.ages.size - 1 if flat_after is None else flat_after - spec.first_age + 1


def _records(model: CatchAtAge) -> dict[Fleet, _Record]:
    spec, positions = model.fitted_spec, model.layout.positions
    rows: dict[Fleet, list[Ints]] = {fleet: [] for fleet in spec.fleets}
    forms, taken = {}, dict.fromkeys(selectivity.FORMS, 0)
    for block in selectivity.blocks(spec):
        listed = block.form == "coefficients"
        leaf = positions["log_selectivity" if listed else block.form]
        size, first = block.classes if listed else leaf.shape[1], taken[block.form]
        rows[block.fleet].append(leaf.ravel()[first : first + size])
        forms[block.fleet], taken[block.form] = block.form, first + size
    return {
        fleet: _Record(
            forms.get(fleet),
            np.array(own),
            (len(fleet.selectivity.change_years) + 1, selected_classes(model, fleet)),
        )
        for fleet, own in rows.items()
    }


def _selectivity(kind: str, records: list[_Record]) -> dict[str, list[Ints]]:
    blocks = {
        f"log_selcoffs_{kind}": [
            it.positions if it.form == "coefficients" else np.full(it.shape, _NOT_OURS) for it in records
        ]
    }
    if kind == "fsh":
        blocks["log_sel_spl_fsh"] = [np.full((it.shape[0], _SPLINE_NODES), _NOT_OURS) for it in records]
    for name, (form, column) in _CURVES[kind].items():
        blocks[f"{name}_{kind}"] = [
            it.positions[:, column] if it.form == form else np.full(it.shape[0], _NOT_OURS) for it in records
        ]
    return blocks


def par_layout(model: CatchAtAge) -> dict[str, Ints]:
    """The blocks of a `.par` in order, as positions [rows, columns] in our vector; −1 is a placeholder."""
    spec, records = model.fitted_spec, _records(model)

    def leaf(name: str) -> Ints:
        return model.layout.positions.get(name, np.zeros(0, dtype=int))

    def split(name: str, sizes: list[int]) -> list[Ints]:
        return np.split(leaf(name), np.cumsum(sizes, dtype=int)[:-1])

    def steps(name: str, kept: list[Steps], given: list[Steps]) -> list[Ints]:
        """The official program keeps a parameter for a step that the peel drops."""
        parts = zip(split(name, [len(it.years) for it in kept]), given, strict=False)
        return [np.pad(at, (0, len(it.years) - at.size), constant_values=_NOT_OURS) for at, it in parts]

    # A list is one numbered block for each of its items.
    groups: dict[str, Ints | list[Ints]] = {
        "Mest": list(leaf("M")),
        "Mage_offset": split("m_offset", [len(it.change_ages) for it in spec.mortality_sets]),
        "M_rw": steps("m_step", *([stock.m_steps for stock in it.stocks] for it in (spec, model.spec))),
        "log_Linf": list(leaf("log_linf")),
        "log_k": list(leaf("log_k")),
        "log_Lo": list(leaf("log_first_length")),
        "log_sdage": list(leaf("log_length_cv")),
        "mean_log_rec": list(leaf("mean_log_recruits")),
        "steepness": list(leaf("steepness")),
        "log_Rzero": list(leaf("log_r0")),
        "rec_dev": leaf("recruit_deviation"),
        "log_sigmar": list(leaf("log_sigma_r")),
        "fmort": leaf("log_f"),
        **_selectivity("fsh", [records[fleet] for fleet in spec.fisheries]),
        FUTURE_DEVIATIONS: np.full((len(spec.stocks), max(spec.projection_years, 1)), _NOT_OURS),
        "log_q_ind": list(leaf("log_q")),
        "log_q_power_ind": list(leaf("log_q_power")),
        "log_rw_q_ind": steps(
            "q_step", *([index.q_steps for index in it.indices] for it in (spec, model.spec))
        ),
        **_selectivity("ind", [records[fleet] for fleet in spec.indices]),
    }
    layout: dict[str, Ints] = {}
    for name, group in groups.items():
        named = (
            {f"{name}[{n}]": at for n, at in enumerate(group, 1)}
            if isinstance(group, list)
            else {name: group}
        )
        layout |= {key: np.atleast_2d(at) for key, at in named.items() if at.size}
    return layout


def par_blocks(model: CatchAtAge, x: Floats) -> dict[str, Floats]:
    """A parameter vector as the blocks of a `.par`."""
    spec = model.fitted_spec
    blocks = {name: np.where(at == _NOT_OURS, 0.0, x[at]) for name, at in par_layout(model).items()}
    blocks["fmort"][model.setup.fishing == 0] = _ZERO_CATCH_LOG_F
    for kind, fleets in (("fsh", spec.fisheries), ("ind", spec.indices)):
        for number, fleet in enumerate(fleets, 1):
            if fleet.shares and fleet.selectivity.form == "coefficients":  # unused, but written all the same
                block = blocks[f"log_selcoffs_{kind}[{number}]"]
                given = np.abs(fleet.selectivity.start[: block.shape[1]]) + selectivity.START_FLOOR
                block[:] = np.log(given / given.mean())
    return blocks


def _matched(par: ParFile, layout: dict[str, Ints], path: StrPath) -> dict[str, Floats]:
    """The file's blocks by name or, in a file without names, by position as ADMB takes them."""
    if "rec_dev" in par.blocks:
        return par.blocks
    values = np.concatenate([block.ravel() for block in par.blocks.values()])
    ends = np.cumsum([at.size for at in layout.values()])
    if values.size != ends[-1]:
        raise InputError(f"this model's .par has {ends[-1]} values, but the file holds {values.size}.", path)
    return dict(zip(layout, np.split(values, ends[:-1]), strict=True))


def par_vector(model: CatchAtAge, path: StrPath, *, binary: bool = False) -> Floats:
    """The parameter vector in a `.par` file, or a binary `.bar`, fixed elements included."""
    par = read_bar(path) if binary else read_par(path)
    layout, x = par_layout(model), model.start.copy()
    blocks = _matched(par, layout, path)
    for name, at in layout.items():
        ours = at != _NOT_OURS
        if name not in blocks:
            if model.free[at[ours]].any():
                raise InputError(f"there is no block {name}, which this model needs.", path)
        elif ours.any():
            if blocks[name].size != at.size:
                raise InputError(
                    f"this model has {at.size} values here, but the file has {blocks[name].size}. "
                    "A .par fits only a model with the same years, fleets and blocks.",
                    path,
                    f"line {par.lines[name]}, {name}",
                )
            x[at[ours]] = blocks[name].reshape(at.shape)[ours]
    return x


def start_from_par(model: Model, path: StrPath, *, binary: bool = False) -> CatchAtAge:
    """The model with the estimates in a `.par` file as its start.

    What the model fixes keeps its value, with a warning where the file has another. A fixed R0 is the
    exception: a control file has no field for it, so it comes from the `.par`.
    """
    if not isinstance(model, CatchAtAge):
        raise InputError(
            f"only a catch-at-age model can start from a .par file, and '{model.name}' is none.", path
        )
    options = beyond_jjm(model.spec)
    if options:
        raise InputError(
            f"a .par file is of a model that JJM can state, and it lacks {', '.join(options)}.", path
        )
    x, at, start = par_vector(model, path, binary=binary), model.layout.positions, model.start.copy()
    r0 = at["log_r0"][model.phase[at["log_r0"]] <= 0]
    start[r0] = x[r0]
    differs = ~model.free & (np.abs(x - start) > _SAME_VALUE)
    differs[at["log_f"]] = False  # those of zero catches
    try:
        started = model.replace(start=start).with_start(x)
    except InputError as error:
        raise InputError(error.cause, path) from None
    if differs.any():
        names = model.elements.listing(np.flatnonzero(differs))
        note = f"{path}: its values of {names} are not used, since the model fixes them at others."
        warnings.warn(note, InputWarning, stacklevel=2)
        return started.replace(notes=(*model.notes, note))
    return started
