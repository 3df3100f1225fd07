import numpy as np
import pytest

import jjm

A, D, H = "scampi/a", "jma7/declivis", "horse_mackerel/base"


@pytest.mark.parametrize(
    ("base", "change", "message"),
    [
        (A, "parameters.r = -1", r"line 2, parameters\.r: its value must be above 0"),
        (A, "parameters.r = 'high'", "must be a number"),
        (A, "parameters.b0 = {lower = 9, upper = 3}", "must be below the upper"),
        (A, "parameters.b0 = {value = 1, lower = 3}", "outside the bounds"),
        (
            A,
            "parameters.b0.prior = {family = 'normal', median = 3, sd = 1}",
            "takes the keys 'mean' and 'sd'",
        ),
        (A, "curve = 'fox'\nparameters.p = 0.3", "has no p"),
        (A, "drop = ['parameters.p']", r"needs parameters\.p"),
        (A, "errors = 'robust'", "need a fixed sigma"),
        (A, "indices.cpue.sigma_add = 0.1", "none in use"),
        (A, "indices.cpue.q_changes.1995 = {}", "needs observations before it"),
        (A, "indices.other = {q = 1}", "'table' is missing"),
        (A, "last_year = 1989", "too few observations"),
        (A, "first_year = 1980", "no row of catch for 1980"),
        (D, "indices.winter.zeros = 'refuse'", r"index\.csv: line 6.*no logarithm"),
        (D, "species.declivis.steepness = 0.2", "above 0.2 and at most 1"),
        (D, "species.declivis.maturity = [0, 1]", "need 27 values"),
        (D, "species.declivis.vulnerability = 30", "zero at every age"),
        (D, "indices.summer.species = 'declivs'", "Did you mean 'declivis'"),
        (H, "indices.cpue.follows = 'midwatr'", "Did you mean 'midwater'"),
        (H, "indices.autumn.sigma = 0.2", "sigma_add in place of sigma"),
        (H, "fleets.pelagic.selectivity.1968 = [1, 1]", "need 11 values"),
        (H, "fleets.new.selectivity.1960 = {}", "must start in or before 1949"),
        (H, "fleets.demersal.selected_lengths = [80, 90]", "no length class"),
        (H, "recruitment.years = '1986:2020'", "2016 is outside"),
        (H, "extra_mortalities.2014 = 1", "below 1"),
        (H, "growth.max_length = 40", "would be longer"),
        (H, "growth.length_step = 1e-6", "more than the limit"),
        (H, "maturity = 0", "age 0 cannot be mature"),
        (H, "drop = ['parameters.sigma_r']", r"need parameters\.sigma_r"),
    ],
)
def test_model_files(written, base, change, message):
    with pytest.raises(jjm.InputError, match=message):
        written(f'extends = "{base}"\n{change}')


@pytest.mark.parametrize(
    ("key", "table", "message"),
    [
        ("catch", "year,catch\n1986,5\n1988,3", "no row of catch for 1987"),
        ("catch", "year,catch\n1986,5\n1987,-3", "line 3.*must not be negative"),
        ("catch", "year,catch\n1986,0\n1987,0", "every catch is zero"),
        ("catch", "year,catch\n1986,5", "at least two years"),
        ("indices.cpue.table", "year,index\n1989,1\n1989,2", "given twice"),
        ("indices.cpue.table", "year,index\n1989,1\n1993,2", "line 3.*only from 1986 to 1992"),
        ("indices.cpue.table", "year,index,cv\n1989,1,\n1990,2,0.1", "line 2.*no cv"),
        ("indices.cpue.table", "year,index,cv\n1989,1,0\n1990,2,0.1", "line 2.*cv of zero"),
    ],
)
def test_tables(written, key, table, message):
    with pytest.raises(jjm.InputError, match=rf"table\.csv.*{message}"):
        written(f'extends = "scampi/a"\n{key} = "table.csv"', table=table)


def test_lengths_as_counts_in_long_form_become_proportions(written):
    rows = "".join(f"2010,{edge},{n}\n" for n, edge in enumerate([0, 10, 15, 20, 25, 30, 35, 40, 45]))
    model = written(f'extends = "{H}"\nlengths.spring.table = "l.csv"', l=f"year,length,proportion\n{rows}")
    assert model.spec.lengths[1].proportions[0] == pytest.approx([n / 36 for n in range(9)])


@pytest.mark.parametrize(
    ("example", "name", "leaf"),
    [
        (A, "r", "log_r"),
        (A, "b0", "log_b0"),
        (D, "M", "M"),
        (D, "steepness", "steepness"),
        (H, "sigma_r", "log_sigma_r"),
    ],
)
def test_set_reaches_parameters_by_their_plain_names(example, name, leaf):
    value = 5000.0 if name == "b0" else 0.6
    model = jjm.load(example, set={name: value})
    assert model.parameters[leaf] == pytest.approx(np.log(value) if leaf != name else value)
    assert not model.free[model.layout.positions[leaf]].any()


def with_lengths(written, table, more=""):
    keys = 'drop = ["lengths.spring", "lengths.midwater"]\nlengths.autumn.table = "l.csv"'
    return written(f'extends = "{H}"\n{keys}\n{more}', l=table)


def test_a_surveys_length_frequency_is_read_by_its_lower_edges(written):
    spec = with_lengths(written, "year,lower,length,value\n2010,20,22.5,1\n2010,25,27.5,3").spec
    assert list(spec.length_bins) == [20, 25]
    assert spec.lengths[0].proportions[0] == pytest.approx([0.25, 0.75])


def test_bins_that_cut_across_length_classes_are_reported(written):
    table = "year,20,22.5,25,27.5\n2010,1,2,3,4"
    with pytest.warns(jjm.InputWarning, match=r"from 22\.5 is 2\.5 wide, but its length classes span 2"):
        with_lengths(written, table)


def test_a_length_class_on_an_edge_lies_in_the_bin_from_that_edge(written):
    model = with_lengths(written, "year,0,20.1,20.4,20.7\n2010,1,2,3,4", "growth.length_step = 0.3")
    assert list(model.spec.length_classes[66:69]) == [20.1, 20.4, 20.7]
