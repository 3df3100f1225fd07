"""Options that no reference case covers, against the official program.

Each figure is the objective that `jjms -maxfn 0 -nohess -ainp` of June 2026 gave for the files that
`write_control` writes for a variant, at the parameters of `trial_point`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from jjm.engine.compiling.program import program
from jjm.io.formats.jjm import read_control
from jjm.io.formats.jjm.parameters import par_layout
from jjm.io.model_files.catch_at_age.checks import check_spec
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.spec import Estimable, MortalitySet, Regime, Selectivity, Steps

SMALL = Path(__file__).with_name("small.ctl")
CENTRES = {
    "Mest": 0.3,
    "log_Linf": 3.9,
    "log_k": -1.2,
    "log_Lo": 2.8,
    "log_sdage": -2.1,
    "mean_log_rec": 6.8,
    "log_Rzero": 6.9,
    "steepness": 0.75,
    "log_sigmar": -0.5,
    "fmort": -1.8,
    "log_q_ind[2]": -6.2,
    "sel50_ind": 1.5,
    "logsel_p1_fsh": 0.6,
    "logsel_p3_fsh": 1.0,
    "logsel_p3_ind": 1.2,
}
NOT_READ = ("Mage_offset", "logsel_slope_fsh", "sel50_fsh")  # the official program resets these after -ainp


def trial_point(model):
    """Plausible values for all that is estimated, which depend only on their places in the `.par`."""
    x = model.start.copy()
    for number, (name, at) in enumerate(par_layout(model).items()):
        centre = CENTRES.get(name, CENTRES.get(name.partition("[")[0], 0.0))
        values = centre + 0.12 * np.sin(number + 1.7 * np.arange(at.size))
        free = (at.ravel() >= 0) & model.free[at.ravel()] & (not name.startswith(NOT_READ))
        x[at.ravel()[free]] = values[free]
    return x


def fleet(spec, name, **changes):
    def changed(fleets):
        return tuple(replace(it, **changes) if it.name == name else it for it in fleets)

    return replace(spec, fisheries=changed(spec.fisheries), indices=changed(spec.indices))


def stock(spec, **changes):
    return replace(spec, stocks=(replace(spec.stocks[0], **changes),))


def shifted_ages(spec, by):
    for it in spec.fleets:
        spec = fleet(
            spec, it.name, selectivity=replace(it.selectivity, flat_after=it.selectivity.flat_after + by)
        )
    for it in spec.indices:
        spec = fleet(spec, it.name, q_ages=(it.q_ages[0] + by, it.q_ages[1] + by))
    return replace(spec, first_age=spec.first_age + by, last_age=spec.last_age + by)


def two_regimes(spec, first=range(2003, 2011), **later):
    early = replace(spec.stocks[0].regimes[0], curve_years=tuple(first))
    late = Regime(2012, "2", "1", "1", tuple(range(2014, 2019)), 3)
    (one,) = spec.recruitment_sets
    two = replace(one, name="2", steepness=Estimable(0.7, 0.2, 5), sigma_r=Estimable(0.5, 0.3, 5))
    return replace(stock(spec, regimes=(early, replace(late, **later))), recruitment_sets=(one, two))


def age_0_mean_curve_no_projection(spec):
    return replace(shifted_ages(spec, -1), curve="mean", projection_years=0)


def age_2_ricker_fifth_m_by_age(spec):
    by_age = MortalitySet("1", Estimable(0.3, 0.2, 4), (3, 6), (0.25, 0.4), 5)
    return replace(two_regimes(shifted_ages(spec, 1)), curve="ricker_fifth", mortality_sets=(by_age,))


def growth_and_m_by_regime_with_a_walk(spec):
    (growth,), (mortality,) = spec.growth_sets, spec.mortality_sets
    estimated = replace(growth, linf=Estimable(50, 0.1, 4), length_cv=Estimable(0.12, 0.2, 5))
    other = replace(estimated, name="2", k=Estimable(0.35, 0.1, 4), first_length=Estimable(15, 0.1, 4))
    spec = stock(
        two_regimes(spec, growth="2", mortality="2"), m_steps=Steps((2005, 2009, 2016), (0.1, 0.2, 0.3), 5)
    )
    later = MortalitySet("2", Estimable(0.35, 0.1, 4), (3,), (0.2,), -1)
    return replace(spec, growth_sets=(estimated, other), mortality_sets=(mortality, later))


def gap_in_curve_years_growth_weights_ageing_error(spec):
    spec = two_regimes(spec, first=(2002, 2003, 2007, 2008, 2010, 2011, 2012))
    return replace(spec, growth_curve_weights=True, use_ageing_error=True, curve="ricker")


def fixed_coefficients(spec):
    seine = Selectivity("coefficients", (0.4, 1, 0.8, 0.5, 9, 9), -1, 4, (2010,), (0.5,))
    survey = Selectivity("coefficients", (0, 0.7, 1, 1, 1, 1), -1, 3)
    return fleet(fleet(spec, "Seine", selectivity=seine), "Survey", selectivity=survey)


def sharing_with_a_positive_phase(spec):
    record = Selectivity("coefficients", (1,) * 6, 3, 5, (2011, 2015), (0.3, 0.4), 0.7, 0.5)
    spec = fleet(spec, "Seine", shares=("fishery", "Trawl"), selectivity=replace(record, dome=2))
    return fleet(spec, "CPUE", selectivity=record, shares=("index", "Survey"))


def curves_in_blocks(spec):
    changes = {"change_years": (2008, 2014), "change_sd": (0.4, 0.6)}
    spec = fleet(spec, "Trawl", selectivity=Selectivity("logistic", (1.5, 2), 2, **changes))
    spec = fleet(spec, "Seine", selectivity=Selectivity("double_logistic", (1.5, 1, 3), 3, 5, **changes))
    spec = fleet(spec, "Survey", selectivity=Selectivity("logistic", (1.2, 1.5), 3, **changes))
    return fleet(
        spec, "CPUE", shares=None, selectivity=Selectivity("double_logistic", (1, 0.5, 4), 4, 6, **changes)
    )


def peel_with_late_steps(spec):
    spec = stock(spec, m_steps=Steps((2008, 2017, 2019), (0.1, 0.2, 0.3), 5))
    trawl = replace(spec.fisheries[0].selectivity, change_years=(2011, 2017), change_sd=(0.5, 0.5))
    spec = fleet(
        spec, "CPUE", q_steps=Steps((2009, 2013, 2020), (0.2, 0.3, 0.1), 4), q_power=Estimable(1, 0.3, 5)
    )
    return replace(fleet(spec, "Trawl", selectivity=trawl), peel=3)


def unchanged(spec):
    return spec


OFFICIAL = {
    unchanged: 4031.74393,
    age_0_mean_curve_no_projection: 4040.10252,
    age_2_ricker_fifth_m_by_age: 3349.52949,
    growth_and_m_by_regime_with_a_walk: 3531.14051,
    gap_in_curve_years_growth_weights_ageing_error: 3900.84665,
    fixed_coefficients: 4537.01181,
    sharing_with_a_positive_phase: 3993.30298,
    curves_in_blocks: 2927.23681,
    peel_with_late_steps: 3938.39300,
}


@pytest.mark.filterwarnings("ignore:.*outside their regime")
@pytest.mark.parametrize("variant", OFFICIAL, ids=lambda variant: variant.__name__)
def test_objective_is_the_official_one(variant):
    spec = variant(read_control(SMALL))
    check_spec(spec)
    model = CatchAtAge(spec)
    objective = program(once=True)(lambda problem, x: problem.objective(x))(model.problem, trial_point(model))
    assert objective == pytest.approx(OFFICIAL[variant], abs=1e-3)
