"""Made-up fisheries whose truth is known. `python -m tests.surveys.simulate` rewrites data/simulated/."""

from pathlib import Path

import numpy as np
import pandas as pd

YEARS = np.arange(2001, 2016)
CATCH = np.array([60, 110, 160, 200, 220, 210, 190, 150, 110, 70, 50, 50, 60, 70, 80], float)  # t
B0, GROWTH = 1500.0, 0.35  # Schaefer's model
Z, AGES = 0.3, np.arange(2, 31)
AT_AGE = np.exp(-Z * AGES) * np.where(AGES < 4, 0.3 * (AGES - 1), 1)
AT_AGE /= AT_AGE.sum()
LENGTH_WEIGHT = (1.224e-5, 3.0746)  # kg and cm
STRATA = pd.DataFrame(
    {
        "stratum": list("ABCD"),
        "area": [12, 30, 8, 20],
        "sites": 10,
        "subarea": ["inner", "inner", "outer", "outer"],
    }
)


def biomass():
    stock = [B0]
    for catch in CATCH[:-1]:
        stock.append(stock[-1] + GROWTH * stock[-1] * (1 - stock[-1] / B0) - catch)
    return np.array(stock)


def tows(rng, count=3000):
    """Better vessels replace worse ones, so the raw catch rate hides much of the decline."""
    year = rng.integers(len(YEARS), size=count)
    vessel = np.clip(np.round(year / 2 + rng.normal(0, 1.8, count)), 0, 7).astype(int)
    month, hour, area = rng.integers(1, 13, count), rng.integers(24, size=count), rng.integers(3, size=count)
    depth, hours = rng.normal(390, 35, count).round(), rng.uniform(2, 6, count).round(1)
    density = biomass()[year] / B0
    logs = 0.12 * vessel + 0.25 * np.cos(2 * np.pi * (month - 1) / 12) - 0.1 * ((depth - 380) / 35) ** 2
    logs += 0.2 * np.sin(2 * np.pi * hour / 24) + rng.normal(0, 0.45, count)
    # The chance of a catch and its size each carry a part of the density.
    caught = rng.random(count) < 0.95 * density**0.15
    speed = rng.normal(2.8, 0.15, count).round(1) * np.where(rng.random(count) < 0.003, 10, 1)
    table = {
        "date": pd.to_datetime({"year": YEARS[year], "month": month, "day": rng.integers(1, 4, count)}),
        "vessel": [f"V{number + 1}" for number in vessel],
        "area": np.array(["north", "middle", "south"])[area],
        "hour": hour,
        "depth": depth.astype(int),
        "speed": speed.round(1),
        "hours": hours,
        "catch": (caught * 30 * density**0.85 * np.exp(logs) * hours).round(1),
    }
    return pd.DataFrame(table).sort_values("date", kind="stable").reset_index(drop=True)


def species_shares(quarter):
    return np.array([0.5, 0.2, 0.3]) + np.array([-0.15, 0.3, -0.15]) * (quarter in (2, 3))


def observed_tows(rng, years=(2012, 2013, 2014, 2015), trips=4):
    rows = []
    for year, quarter, trip in np.ndindex(len(years), 4, trips):
        if (year, quarter) == (1, 1):
            continue
        shares, month = rng.dirichlet(40 * species_shares(quarter + 1)), 3 * quarter + trip % 3 + 1
        for day in range(1, 7):
            sample = (50 * rng.dirichlet(10 * shares)).round(1) if day % 2 else np.full(3, np.nan)
            name, date = f"T{years[year]}-{quarter * trips + trip + 1}", f"{years[year]}-{month:02}-{day:02}"
            rows.append((name, date, round(rng.lognormal(2, 0.5), 1), *sample))
    return pd.DataFrame(rows, columns=["trip", "date", "catch", "JMD", "JMM", "JMN"])


def potting(rng, years=(2007, 2011, 2015), sets=6, decline=0.85):
    """Sites differ and keep their quality, males outgrow females, and Z is 0.3 from age 4."""
    quality = rng.normal(0, 0.5, (len(STRATA), 10))
    pots, fish = [], []
    for number, year in enumerate(years):
        for stratum, name in enumerate(STRATA["stratum"]):
            for i, site in enumerate(rng.choice(10, sets, replace=False)):
                code, wind = stratum * sets + i + 1, rng.integers(0, 7)
                rate = 5 * decline**number * np.exp(quality[stratum, site] + rng.normal(0, 0.2))
                for pot in range(1, 7):
                    age = rng.choice(AGES, rng.poisson(rate), p=AT_AGE)
                    male = rng.random(len(age)) < 0.5
                    length = (
                        np.where(male, 52, 44)
                        * -np.expm1(-0.16 * (age + 0.5))
                        * rng.normal(1, 0.06, len(age))
                    )
                    length = length.astype(int)
                    weight = round((LENGTH_WEIGHT[0] * length ** LENGTH_WEIGHT[1]).sum(), 2)
                    pots.append(
                        (
                            year,
                            name,
                            f"{name}{site + 1}",
                            code,
                            pot,
                            20 + 10 * stratum + 2 * site,
                            wind,
                            weight,
                        )
                    )
                    fish += [
                        (year, name, code, *each)
                        for each in zip(length, np.where(male, "M", "F"), age, strict=True)
                    ]
    fish = pd.DataFrame(fish, columns=["year", "stratum", "set", "length", "sex", "age"])
    otoliths = fish.sample(frac=1, random_state=rng).groupby(["year", "sex", "length"]).head(5).sort_index()
    fish.loc[rng.random(len(fish)) < 0.03, "sex"] = "U"
    return {
        "pots": pd.DataFrame(
            pots, columns=["year", "stratum", "site", "set", "pot", "depth", "wind", "catch"]
        ),
        "strata": STRATA,
        "lengths": fish.groupby(["year", "set", "sex", "length"]).size().reset_index(name="count"),
        "otoliths": otoliths.drop(columns="set"),
    }


def bundled():
    rng = np.random.default_rng(2011)
    landings = [(year, month, 400) for year in range(2012, 2016) for month in range(1, 13)]
    return {
        "tows": tows(rng),
        "catch": pd.DataFrame({"year": YEARS, "catch": CATCH}),
        "truth": pd.DataFrame({"year": YEARS, "biomass": biomass().round(1)}),
        "observed_tows": observed_tows(rng),
        "landings": pd.DataFrame(landings, columns=["year", "month", "catch"]),
        **potting(rng),
    }


if __name__ == "__main__":
    for name, table in bundled().items():
        text = "# SIMULATED: these are not real observations.\n" + table.to_csv(
            index=False, lineterminator="\n"
        )
        (Path(__file__).parents[2] / "data" / "simulated" / f"{name}.csv").write_bytes(text.encode())
