"""Random stocks with every option that has a year in it, as their files stood at the end of a given year.

Each function draws the same numbers whatever the `end`, and then leaves out what came later.
"""

import numpy as np
import pandas as pd

FIRST, LAST = 2001, 2014
YEARS = np.arange(FIRST, LAST + 1)
AGES = np.arange(1, 6)
GROWTH = {"linf": 50.0, "k": 0.3, "t0": -0.5, "a": 0.01, "b": 3.0}


class Files:
    """Draws tables and settings, and cuts them."""

    def __init__(self, seed, end, rule):
        self.random, self.end, self.rule = np.random.default_rng(seed), end, rule

    def noise(self, *shape, sd=0.2):
        return self.random.lognormal(0, sd, shape)

    def years_of_change(self):
        """An early year, and two that a peel of 3 years or more removes."""
        return [int(self.random.integers(2004, 2008)), int(self.random.integers(2012, LAST)), LAST]

    def until(self, years):
        return [year for year in years if year <= self.end]

    def cut(self, table):
        """A survey after the last catch keeps its lead. By the series rule, so does any series its lag."""
        own_end = table["year"].max()
        counted_from = own_end if self.rule == "series" else max(own_end, LAST)
        return table[table["year"] <= counted_from - (LAST - self.end)]

    def catch(self):
        catch = 100 * self.noise(YEARS.size)
        catch[-1] *= 3  # the largest, on which bounds and starts depend
        return self.cut(pd.DataFrame({"year": YEARS, "catch": catch}))

    def index(self, first=FIRST, last=LAST, *, cv=False):
        years = np.arange(first, last + 1)
        table = pd.DataFrame({"year": years, "index": self.noise(years.size)})
        return self.cut(table.assign(cv=0.2 * self.noise(years.size)) if cv else table)

    def indices(self, **keys):
        """One whose q changes, one that stopped early, and two that began late."""
        changes = {str(year): {} for year in self.until(self.years_of_change())}
        found = {
            "changing": {"table": self.index(), "q_changes": changes},
            "stopped": {"table": self.index(last=LAST - 2, cv=True), "sigma_add": {}},
            "new": {"table": self.index(LAST - 1)},
            "new with q": {"table": self.index(LAST - 2), "q": {}, "sigma": {}},
        }
        return {name: own | keys for name, own in found.items() if len(own["table"])}


def production(files):
    indices = files.indices(timing=0.5) | {"ahead": {"table": files.index(2005, LAST + 1)}}
    return {"kind": "production", "catch": files.catch(), "indices": indices}


def production_with_process_error(files):
    return production(files) | {"parameters": {"sigma_process": {}}}


def stock_reduction(files):
    strengths = files.cut(pd.DataFrame({"year": YEARS, "strength": files.noise(YEARS.size, sd=0.5)}))
    species = {"catch": files.catch(), "M": 0.2, "steepness": 0.8, "growth": GROWTH, "maturity": 3}
    species |= {"vulnerability": 2, "year_class_strengths": strengths}
    return {"kind": "stock_reduction", "last_age": 8, "species": {"one": species}, "indices": files.indices()}


def aspm(files):
    def lengths(first):
        years = np.arange(first, LAST + 1)
        shares = pd.DataFrame(files.random.dirichlet([9] * 3, years.size), columns=["0", "20", "35"])
        return files.cut(shares.assign(year=years))

    periods = {str(year): {} for year in files.until([FIRST, *files.years_of_change()])}
    fleets = {"trawl": {"catch": files.catch(), "selectivity": periods}}
    sets = {"trawl": {"table": lengths(2003), "fleet": "trawl"}}
    late = lengths(LAST - 1)
    if len(late):
        fleets["survey"] = {"selectivity": {str(FIRST): {}}}
        sets["survey"] = {"table": late, "fleet": "survey", "sigma": {}}
    indices = files.indices(follows="trawl")
    recruits = files.index(2003, LAST - 1)  # it sees the next year's recruits
    indices["recruits"] = {"table": recruits[recruits["year"] < files.end], "follows": "recruitment"}
    early, late, last = files.years_of_change()
    events = {early: {}, late: 0.2, last: {}}
    return {
        "kind": "aspm",
        "last_age": 6,
        "maturity": 2,
        "growth": GROWTH | {"length_step": 2.5},
        "parameters": {"M": 0.3, "steepness": 0.75, "sigma_r": 0.5},
        "recruitment": {"years": f"2003:{files.end}"},
        "extra_mortalities": {str(year): events[year] for year in files.until(events)},
        "fleets": fleets,
        "indices": indices,
        "lengths": sets,
    }


def _age_tables(files, spans):
    """The tables of fleets that each run over a span of years. Those called Trawl or Seine are fisheries."""
    tables = {"catch": [], "index": [], "ages": [], "weights": []}
    for fleet, (first, last) in spans.items():
        years, kind = np.arange(first, last + 1), "catch" if fleet in ("Trawl", "Seine") else "index"
        every = np.arange(FIRST, max(last, LAST) + 1)
        seen = every if kind == "catch" else years
        values = {"year": seen, kind: 100 * files.noise(seen.size) * (seen >= first)}
        rows = {
            kind: pd.DataFrame(values | {"cv": 0.2 * files.noise(seen.size)}),
            "ages": pd.DataFrame(files.random.dirichlet([9] * 5, years.size), columns=AGES).assign(
                year=years
            ),
            "weights": pd.DataFrame(AGES * files.noise(every.size, 5), columns=AGES).assign(year=every),
        }
        if first <= files.end:
            for name, table in rows.items():
                tables[name].append(files.cut(table).assign(fleet=fleet))
    return {name: pd.concat(parts) for name, parts in tables.items()}


def _catch_at_age(files, tables, fleets, **keys):
    def left(names):
        return {
            name: fleets[name] | {"age_sample_size": 50}
            for name in names
            if name in set(tables["ages"]["fleet"])
        }

    return {
        "kind": "catch_at_age",
        "first_year": FIRST,
        "last_year": files.end,
        "first_age": 1,
        "last_age": 5,
        "spawning_month": 4,
        "tables": tables,
        "fisheries": left(["Trawl", "Seine"]),
        "indices": left(["Survey", "New"]),
        "msy_selectivity_years": 4,
        "future_selectivity_years": 2,
        **keys,
    }


def catch_at_age(files):
    """JJM's options: regimes, a fixed R0, walks, changes of selectivity, and a survey that began late."""

    def walk():
        return {"years": files.until(files.years_of_change()), "sd": 0.2}

    spans = {"Trawl": (FIRST, LAST), "Survey": (2003, LAST), "New": (2013, LAST)}
    tables = _age_tables(files, spans)
    tables["biology"] = pd.DataFrame({"age": AGES, "weight": AGES / 2, "maturity": [0, 0.5, 1, 1, 1]})
    q, logistic = {"value": 1.0, "cv": 0.5}, {"form": "logistic", "slope": 2.0, "age_50": 2.5}
    fleets = {
        "Trawl": {"selectivity": {"change_years": walk()["years"], "change_sd": 0.5}},
        "Survey": {"month": 6, "q": q, "q_steps": walk(), "selectivity": logistic},
        "New": {"month": 1, "q": q, "q_power": q, "selectivity": {}},
    }
    early, late, _ = files.years_of_change()
    regimes = {early: {"r0": {"estimate": False}}, late: {"recruitment": "late", "mortality": "late"}}
    regimes = {str(year): regimes[year] for year in files.until(regimes)}
    sets = ["first", "late"][: len(regimes)]
    stock = {"recruitment": "first", "mortality": "first", "regimes": regimes, "m_steps": walk()}
    recruitment = {"steepness": {"value": 0.7, "cv": 0.2}, "sigma_r": {"value": 0.5, "cv": 0.2}}
    return _catch_at_age(
        files,
        tables,
        fleets,
        stocks={"Cod": stock},
        recruitment=dict.fromkeys(sets, recruitment),
        mortality={name: {"M": {"value": 0.3, "cv": 0.2}} for name in sets},
    )


def general_catch_at_age(files):
    """A fished start, biology and M by year, blocks, autocorrelation, and a survey after the last catch."""
    spans = {"Trawl": (FIRST, LAST), "Seine": (2013, LAST), "Survey": (2003, LAST + 1), "New": (2013, LAST)}
    tables = _age_tables(files, spans)
    cells = pd.MultiIndex.from_product([YEARS, AGES], names=["year", "age"]).to_frame(index=False)
    for column, level in (("weight", cells["age"]), ("spawning_weight", cells["age"]), ("M", 0.3)):
        cells[column] = level * files.noise(len(cells))
    tables["biology"] = files.cut(
        cells.assign(maturity=np.minimum(cells["age"] * files.noise(len(cells)) / 4, 1))
    )
    at_age = {"form": "at_age", "start": {"1": 0.5, "4": 1.0, "5": 0.8}, "fixed_ages": [4]}
    q = {"value": 1.0, "prior": False}
    fleets = {
        "Trawl": {"selectivity": at_age | {"change_years": files.until(files.years_of_change())}},
        "Seine": {"selectivity": at_age},
        "Survey": {"month": 1, "q": q, "unit": "numbers", "selectivity": at_age},
        "New": {"month": 6, "q": q, "selectivity": at_age},
    }
    recruitment = {"steepness": 0.8, "sigma_r": 0.5, "autocorrelation": {"value": 0.3, "prior": False}}
    return _catch_at_age(
        files,
        tables,
        fleets,
        stocks={"Cod": {}},
        recruitment={"main": recruitment},
        mortality={"main": {"M": {"value": 0.3, "cv": 0.2}, "from_table": True}},
        start="free",
        compositions="dirichlet_multinomial",
        bias_correction=True,
        fbar_ages="2:4",
        biology_years=3,
    )
