"""`bias_corrected`: derived quantities as means over the random effects, not as values at their mode."""

import pandas as pd

from jjm.analysis.batch_table import Quantities, check_fit
from jjm.engine.laplace import bias
from jjm.engine.results.result import Fit
from jjm.errors import InputError


def bias_corrected(fit: Fit) -> pd.DataFrame:
    """A row for each derived value: quantity, label, year, estimate, se, and `corrected`.

    A fit reports a quantity at the mode of the random effects. One that is not linear in them, such as a
    biomass from log numbers, has another mean. This gives that mean, as TMB's `bias.correct` does.
    """
    if warnings := check_fit(fit, "bias_corrected"):
        raise InputError(f"a bias correction needs a minimum to start from. {warnings[0]}")
    model = fit.model
    if not (model.random & model.free).any():
        raise InputError(f"'{model.name}' has no random effects, so there is no such bias to correct")
    if not fit.derived_values:
        raise InputError(f"'{model.name}' has no derived quantities to correct: give it `derived`")
    quantities = Quantities(model, fit.derived_values)
    estimate, error = quantities.flat(fit.derived_values), quantities.flat(fit.derived_errors)
    table = quantities.rows[["quantity", "label", "year"]]
    return table.assign(estimate=estimate, se=error, corrected=estimate + bias(fit))
