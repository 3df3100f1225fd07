"""The options of ASAP3 that are refused, and those that do not bear on the fit and get a warning."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from jjm.errors import InputWarning
from jjm.io.formats.asap.fields import Fields

BY_AGE, LOGISTIC, DOUBLE_LOGISTIC = 1, 2, 3
WEIGHT, NUMBERS = 1, 2


def refuse(fields: Fields, used: ArrayLike, option: str, *path: str | int) -> None:
    """Name the option, at the first cell of the field in which `used` is true."""
    for cell in np.argwhere(used).tolist():
        raise fields.error(f"jjm does not support {option}.", *path, *cell)


def check_model(fields: Fields) -> None:
    ages = fields.ages.size
    for g in range(fields.fleets.size):
        refuse(fields, fields["proportion released", g] > 0, "releases (discards)", "proportion released", g)
        option = "discards apart from the catch. Add them to it, or give them a fleet of their own"
        refuse(fields, fields["discards", g] > 0, option, "discards", g)
    short = f"a fleet whose age range is short of 1 to {ages}"
    f_steps = "lambda of F steps"
    for name, used, option in (
        ("fleet first age", fields["fleet first age"] != 1, short),
        ("fleet last age", fields["fleet last age"] != ages, short),
        ("weighting of average F", fields["weighting of average F"] != 1, "a weighted average F"),
        ("ignore guesses flag", fields["ignore guesses flag"] != 0, "ignoring the guesses"),
        (f_steps, fields[f_steps] != 0, "a penalty on F steps (deviations)"),
        ("phase of F steps", fields["phase of F steps"] <= 0, "an F without steps (deviations)"),
        (
            "phase of recruit deviations",
            fields["phase of recruit deviations"] <= 0,
            "recruitment without deviations",
        ),
    ):
        refuse(fields, used, option, name)
    for name, instead in (("projection", "project"), ("MCMC", "sample")):
        if fields.number(f"{name} flag") == 1:
            note = f"the file's {name} settings are not read, and do not affect the fit. Use `jjm {instead}`."
            warnings.warn(str(fields.error(note, f"{name} flag")), InputWarning, stacklevel=2)


def check_index(fields: Fields, i: int) -> None:
    name = "index month"
    refuse(fields, fields.number(name, i) == -1, "month −1 (mean numbers over the year)", name, i)
    if fields.number("index composition flag", i) == 1:
        name = "index composition unit"
        refuse(fields, fields.choice(name, i, WEIGHT, NUMBERS) == WEIGHT, "compositions in weight", name, i)
    if fields.number("phase of q steps") > 0:
        name = "lambda of q steps"
        refuse(fields, fields.number(name, i) <= 0, "q steps (deviations) without a penalty", name, i)
