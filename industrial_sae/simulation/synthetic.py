"""Seeded synthetic data with the truth behind them: a survey's tables, and a panel of areas."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.simulation.basque import BRANCHES
from industrial_sae.simulation.population import (
    Establishments,
    controls_for,
    draw_establishments,
    draw_register,
    draw_values,
    population_after,
    rotated_sample,
)
from industrial_sae.support.types import Flags, Floats, Integers

KEYING_ERROR = 100
MIN_UNITS = 5
# Surplus is value added less personnel costs, so a questionnaire gives all three or none.
LINKED = ("value_added", "personnel_costs", "gross_operating_surplus")


@dataclass(frozen=True)
class SyntheticSurvey:
    """A synthetic survey holds the input tables of a run, and the truth behind them.

    `population` is the directory with every unit's true values.

    `miskeyed_id` is the unit whose net sales stand 100 times too high in `sample`, unflagged.
    It is None when net sales are not among the variables. `register` is a tax file by enterprise.
    """

    directory: pl.DataFrame
    sample: pl.DataFrame
    sectors: pl.DataFrame
    controls: pl.DataFrame
    population: pl.DataFrame
    miskeyed_id: str | None
    register: pl.DataFrame

    def next_year(self, seed: int = 1) -> "SyntheticSurvey":
        """Return the survey a year on, with a quarter of the small sample replaced, and no slip.

        The same ``seed`` gives the same year.

        >>> import industrial_sae as sae
        >>> first = sae.synthetic_survey(600)
        >>> first.next_year().sample["id"].is_in(first.sample["id"].implode()).mean() > 0.7
        True
        """
        rng = np.random.default_rng(
            [seed, len(self.population), int(self.population["employment"].sum())]
        )
        variables = [name for name in self.population.columns if name not in self.directory]
        units = population_after(self.population, variables, rng)
        sample = rotated_sample(units, self.sample["id"], variables, rng)
        controls = controls_for(units, sample, self.sectors, variables, rng)
        register = draw_register(units, int(rng.integers(2**31)))
        return SyntheticSurvey(
            units.select(self.directory.columns),
            sample,
            self.sectors,
            controls,
            units,
            None,
            register,
        )

    @property
    def true_totals(self) -> pl.DataFrame:
        """Each district's true totals, in the columns variable, province, district and total."""
        area = ["province", "district"]
        variables = [name for name in self.population.columns if name not in self.directory]
        return (
            self.population.group_by(area)
            .agg(pl.col(variables).sum().round(1))
            .sort(area)
            .unpivot(index=area, variable_name="variable", value_name="total")
            .select("variable", *area, "total")
        )


def synthetic_survey(
    establishments: int = 15_000,
    *,
    subclasses: int = 300,
    districts: int = 20,
    sampled: int = 3_000,
    variables: int = 6,
    seed: int = 2006,
) -> SyntheticSurvey:
    """Draw a survey; by default it has the size and proportions of Basque industry in 2003.

    The directory has so many ``establishments``, ``subclasses`` and ``districts``. ``sampled`` is
    the sample's size, and ``variables`` the number of its variables. The same ``seed`` gives the
    same survey.

    Any number of districts but 20 gets invented names. So that ``establishments`` can be lowered on
    its own, ``sampled`` is held to a half of it and ``subclasses`` to a quarter.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> len(survey.directory), len(survey.sample)
    (600, 300)
    """
    for name, value, least in (
        ("districts", districts, 1),
        ("subclasses", subclasses, 1),
        ("variables", variables, 1),
        ("sampled", sampled, 30),
        ("establishments", establishments, max(60, 2 * districts)),
    ):
        if value < least:
            raise InputError(Fault(name, f"must be at least {least}, not {value}", "Ask for more."))
    sampled = min(sampled, establishments // 2)
    subclasses = min(subclasses, establishments // 4)
    large_count = int(min(0.12 * establishments, 0.6 * sampled))

    rng = np.random.default_rng(seed)
    units = draw_establishments(rng, establishments, large_count, subclasses, districts)
    rows, weight = _draw_sample(rng, units, sampled)

    # An atypical unit had an exceptional year: its values are true, but say nothing of others.
    few = max(1, sampled // 400)
    unusual = rng.choice(rows[~units.large[rows]], 2 * few, replace=False)
    closed, atypical = np.isin(rows, unusual[:few]), np.isin(rows, unusual[few:])
    activity = np.ones(establishments)
    activity[rows[closed]] = 0
    activity[rows[atypical]] = rng.uniform(5, 10, few)
    values = draw_values(rng, units, activity, variables)

    valid = ~(closed | atypical)
    reported = {name: value[rows] for name, value in values.items()}
    for together in (LINKED, *([name] for name in values if name not in LINKED)):
        blank = rng.choice(np.flatnonzero(valid), few, replace=False)
        for name in reported.keys() & together:
            reported[name][blank] = np.nan
    controls = _controls(rng, units, values, rows, reported)

    directory = _directory(units)
    ids = directory["id"].gather(rows)
    miskeyed_id = None
    if (sales := reported.get("net_sales")) is not None:
        candidates = np.flatnonzero(valid & ~units.large[rows] & (sales > 0))
        miskeyed = int(candidates[_most_conspicuous(units, values["net_sales"], rows[candidates])])
        sales[miskeyed] = round(sales[miskeyed] * KEYING_ERROR, 1)
        miskeyed_id = ids[miskeyed]

    flags = {"closed": closed.astype(np.int64), "atypical": atypical.astype(np.int64)}
    population = directory.hstack(pl.DataFrame(values))
    return SyntheticSurvey(
        directory=directory,
        sample=pl.DataFrame({"id": ids, **reported, "weight": weight, **flags}, nan_to_null=True),
        sectors=_sectors(),
        controls=controls,
        population=population,
        miskeyed_id=miskeyed_id,
        register=draw_register(population, seed),
    )


def _draw_sample(
    rng: np.random.Generator, units: Establishments, sampled: int
) -> tuple[Integers, Floats]:
    """Draw the sample, and return the rows that answered, in order, with their design weights."""
    large, small = np.flatnonzero(units.large), np.flatnonzero(~units.large)
    respondents = rng.choice(large, len(large) - max(1, len(large) // 200), replace=False)
    wanted = sampled - len(respondents)

    # A systematic sample by subclass and province, at a higher rate in the thinner strata.
    stratum = units.subclass[small] * len(units.provinces) + units.province[small]
    order = np.lexsort((rng.random(len(small)), stratum))
    chance = np.bincount(stratum)[stratum[order]] ** -0.15
    chance *= wanted / chance.sum()
    while chance.max() > 1:
        certain = chance >= 1
        chance[certain] = 1
        chance[~certain] *= (wanted - certain.sum()) / chance[~certain].sum()
    hits = np.searchsorted(np.cumsum(chance)[:-1], rng.random() + np.arange(wanted))

    weight = np.zeros(len(units.employment))
    weight[respondents] = 1
    weight[small[order[hits]]] = np.round(1 / chance[hits], 3)
    rows = np.flatnonzero(weight)
    return rows, weight[rows]


def _by_province(units: Establishments, activity: Integers, values: Floats | Flags) -> Floats:
    """Sum the values, with a row for each activity and a column for each province."""
    shape = (activity.max() + 1, len(units.provinces))
    sums = np.bincount(activity * shape[1] + units.province, values, shape[0] * shape[1])
    return np.asarray(sums, dtype=np.float64).reshape(shape)


def _controls(
    rng: np.random.Generator,
    units: Establishments,
    values: dict[str, Floats],
    rows: Integers,
    reported: dict[str, Floats],
) -> pl.DataFrame:
    """Draw branch totals as an office would publish them, in error only where it estimates."""
    totals: dict[str, Floats] = {}
    for name, value in values.items():
        if name == "gross_operating_surplus":
            totals[name] = totals["value_added"] - totals["personnel_costs"]
            continue
        unobserved = value.copy()
        unobserved[rows[~np.isnan(reported[name])]] = 0
        estimated = _by_province(units, units.branch, unobserved)
        error = estimated * rng.normal(0, 0.03, estimated.shape)
        totals[name] = _by_province(units, units.branch, value) + error
    branch, province = np.nonzero(_by_province(units, units.branch, np.ones(len(units.branch))))
    return pl.concat(
        pl.DataFrame(
            {
                "sector": [BRANCHES[index].name for index in branch],
                "province": [units.provinces[index] for index in province],
                "variable": name,
                "total": np.rint(total[branch, province]).astype(np.int64),
            }
        )
        for name, total in totals.items()
    )


def _most_conspicuous(units: Establishments, sales: Floats, valid: Integers) -> int:
    """Return the position in `valid` where a keying error would stand out most in calibration.

    The error raises its subclass's rate in every province. The best unit is the one that, under
    a ratio model, inflates its own branch and province furthest beyond any other.
    """
    subclass, branch, province = units.subclass[valid], units.branch[valid], units.province[valid]
    persons = np.where(units.large, 0.0, np.maximum(units.employment, 1))
    small_persons = _by_province(units, units.subclass, persons)[subclass]
    raised_rate = KEYING_ERROR * sales[valid] / np.bincount(subclass, persons[valid])[subclass]
    total = np.maximum(_by_province(units, units.branch, sales), 1)[branch]
    inflation = np.log1p(raised_rate[:, None] * small_persons / total)
    home_province = np.arange(len(valid)), province
    margin = inflation[home_province]
    inflation[home_province] = 0
    margin -= inflation.max(axis=1)

    small_sales = _by_province(units, units.branch, sales * ~units.large)[branch, province]
    mostly_small = small_sales > total[home_province] / 2
    is_fitted_alone = np.bincount(subclass)[subclass] >= MIN_UNITS
    return int(np.lexsort((margin, mostly_small, is_fitted_alone, margin > 0))[-1])


def _directory(units: Establishments) -> pl.DataFrame:
    count = len(units.employment)
    digits = max(5, len(str(count)))
    return pl.DataFrame(
        {
            "id": np.arange(count),
            "nace": pl.Series(units.codes).gather(units.subclass),
            "province": pl.Series(units.provinces).gather(units.province),
            "district": pl.Series([d.name for d in units.districts]).gather(units.district),
            "employment": units.employment,
            "enterprise": units.enterprise,
        }
    ).with_columns(
        (letter + (pl.col(name) + 1).cast(pl.String).str.zfill(digits)).alias(name)
        for name, letter in (("id", "E"), ("enterprise", "F"))
    )


def _sectors() -> pl.DataFrame:
    rows = [(prefix, b.name, b.group) for b in BRANCHES for prefix in b.prefixes.split()]
    return pl.DataFrame(sorted(rows), schema=["nace", "branch", "group"], orient="row")


def synthetic_panel(
    areas: int = 50,
    periods: int = 8,
    *,
    sigma2_u: float = 0.64,
    rho: float = 0.4,
    sigma2_v: float = 1.44,
    skewed: bool = False,
    seed: int = 1,
) -> pl.DataFrame:
    """Draw a synthetic panel with area, period, estimate, variance, the covariate x, and the truth.

    It has a row for each of so many ``areas`` and ``periods``. The mean is 1 + 0.75 x, and the
    sampling variance falls evenly from 1.35 to 0.23. ``sigma2_v`` is the variance of an area's
    lasting effect. Its effects by period follow an AR(1) process, with the correlation ``rho`` and
    innovations of variance ``sigma2_u``. ``skewed`` draws centred exponential effects and errors in
    place of normal ones. The same ``seed`` gives the same panel.

    >>> import industrial_sae as sae
    >>> sae.synthetic_panel(areas=3, periods=2).shape
    (6, 6)
    """
    if min(areas, periods) < 1 or min(sigma2_u, sigma2_v) < 0 or not abs(rho) < 1:
        remedy = "Give counts from 1, variances from 0, and a rho between -1 and 1."
        raise InputError(Fault("synthetic_panel", "an argument is out of range", remedy))
    rng, shape = np.random.default_rng(seed), (3, areas, periods)
    lasting, passing, errors = rng.exponential(size=shape) - 1 if skewed else rng.normal(size=shape)
    passing[:, 0] /= np.sqrt(1 - rho**2)
    for at in range(1, periods):
        passing[:, at] += rho * passing[:, at - 1]
    area, period = np.indices((areas, periods)) + 1
    x = (area + period / periods) / areas
    truth = 1 + 0.75 * x + np.sqrt(sigma2_v) * lasting[:, :1] + np.sqrt(sigma2_u) * passing
    variance = np.linspace(1.35, 0.23, x.size)
    return pl.DataFrame(
        {
            "area": [f"A{number:0{len(str(areas))}}" for number in area.ravel()],
            "period": (2000 + period.ravel()).astype(str),
            "estimate": truth.ravel() + np.sqrt(variance) * errors.ravel(),
            "variance": variance,
            "x": x.ravel(),
            "truth": truth.ravel(),
        }
    )
