"""Read a control file and its data file."""

from os import PathLike
from pathlib import Path

from jjm.io.official.tokens import Tokens
from jjm.models.catch_at_age import spec as s


def _compositions(t, n, ages, bins):
    counts = t.integers(n), t.integers(n)
    years = [[t.ints(k) for k in c] for c in counts]
    sizes = [[t.floats(k) for k in c] for c in counts]
    rows = [[t.floats(k, w) for k in c] for c, w in zip(counts, (ages, bins), strict=True)]
    return [[s.Compositions(*x) for x in zip(years[i], sizes[i], rows[i], strict=True)] for i in (0, 1)]


def _prior(t, n):
    return [s.Estimable(*x) for x in zip(t.numbers(n), t.numbers(n), t.integers(n), strict=True)]


def _steps(t, n):
    phases, counts = t.integers(n), t.integers(n)
    years, sd = [t.integers(k) for k in counts], [t.numbers(k) for k in counts]
    return [s.Steps(*x) for x in zip(years, sd, phases, strict=True)]


def _selectivity(t, a0, ages):
    form = t.integer()
    flat = None if form == 2 else t.integer() + a0 - 1
    phase = t.integer()
    penalties = t.numbers(2) if form == 1 else ()
    n = t.integer()
    years, sd = t.integers(n), t.numbers(n)
    name, size = {1: ("coefficients", ages), 2: ("logistic", 2), 3: ("double_logistic", 3)}[form]
    return s.Selectivity(name, t.numbers(size), phase, flat, years, sd, *penalties)


def read_control(path: str | PathLike[str]) -> s.CatchAtAgeSpec:
    path = Path(path)
    c = Tokens(path)
    data, name = c.word(), c.word()
    d = Tokens(path.parent / data if (path.parent / data).exists() else path.parent / ".." / "input" / data)
    y0, y1, a0, a1, nl = d.integers(5)
    ny, na, bins = y1 - y0 + 1, a1 - a0 + 1, d.floats(nl)
    nf, fnames = d.integer(), d.word().split("%")
    catch, cv, fc, fw = d.floats(nf, ny), d.floats(nf, ny), _compositions(d, nf, na, nl), d.floats(nf, ny, na)
    ni, inames = d.integer(), d.word().split("%")
    counts = d.integers(ni)
    iy, months = [d.ints(k) for k in counts], d.numbers(ni)
    iv, ise = [d.floats(k) for k in counts], [d.floats(k) for k in counts]
    ic, iw, spawn, err = _compositions(d, ni, na, nl), d.floats(ni, ny, na), d.number(), d.floats(na, na)
    ns, snames = c.integer(), c.word().split("%")
    smap, nreg = c.ints(3, nf + ni), c.integers(ns)
    curve, use_err, peel = c.integers(3)
    nr = sum(nreg)
    rmap = c.integers(nr)
    rec = [_prior(c, max(rmap)) for _ in range(2)]
    r0 = c.integers(nr)
    cy = [c.integers(k) for k in c.integers(nr)]
    first = [y for k in nreg for y in (y0, *c.integers(k - 1))]
    gmap = c.integers(nr)
    growth = [_prior(c, max(gmap)) for _ in range(4)]
    mmap = c.integers(nr)
    m, nch = _prior(c, max(mmap)), c.integers(max(mmap))
    mages = [tuple(j + a0 - 1 for j in c.integers(k)) for k in nch]
    mvalues, mphase = [c.numbers(k) for k in nch], c.integers(max(mmap))
    walk, q, power, qsteps = _steps(c, ns), _prior(c, ni), _prior(c, ni), _steps(c, ni)
    qlo, qhi, vb, proj = c.integers(ni), c.integers(ni), c.integer(), c.integer()
    sel = [_selectivity(c, a0, na) for _ in range(nf + ni)]
    weight, maturity = c.floats(ns, na), c.floats(ns, na)
    assert c.integer() == 123456789
    regimes = [s.Regime(first[r], str(rmap[r]), str(gmap[r]), str(mmap[r]), cy[r], r0[r]) for r in range(nr)]

    def fleet(k):
        source = smap[2, k] - 1 + (nf if smap[1, k] == 2 else 0)
        names = fnames[:nf] + inames[:ni]
        shares = None if source == k else ("fishery" if source < nf else "index", names[source])
        return {"name": names[k], "stock": snames[smap[0, k] - 1], "selectivity": sel[k], "shares": shares}

    def sets(kind, *columns):
        return tuple(kind(str(i + 1), *x) for i, x in enumerate(zip(*columns, strict=True)))

    return s.CatchAtAgeSpec(
        name=name,
        first_year=y0,
        last_year=y1,
        first_age=a0,
        last_age=a1,
        length_bins=bins,
        spawning_month=spawn,
        ageing_error=err,
        use_ageing_error=bool(use_err),
        curve=("ricker", "beverton_holt", "mean", "ricker_fifth")[curve - 1],
        stocks=tuple(
            s.Stock(
                snames[i], tuple(regimes[sum(nreg[:i]) : sum(nreg[: i + 1])]), weight[i], maturity[i], walk[i]
            )
            for i in range(ns)
        ),
        recruitment_sets=sets(s.RecruitmentSet, *rec),
        growth_sets=sets(s.GrowthSet, *growth),
        mortality_sets=sets(s.MortalitySet, m, mages, mvalues, mphase),
        fisheries=tuple(
            s.Fishery(
                **fleet(k), weight=fw[k], ages=fc[0][k], lengths=fc[1][k], catch=catch[k], catch_cv=cv[k]
            )
            for k in range(nf)
        ),
        indices=tuple(
            s.Index(
                **fleet(nf + k),
                weight=iw[k],
                ages=ic[0][k],
                lengths=ic[1][k],
                years=iy[k],
                values=iv[k],
                se=ise[k],
                month=months[k],
                q=q[k],
                q_power=power[k],
                q_steps=qsteps[k],
                q_ages=(qlo[k], qhi[k]),
            )
            for k in range(ni)
        ),
        peel=peel,
        growth_curve_weights=bool(vb),
        projection_years=proj,
    )
