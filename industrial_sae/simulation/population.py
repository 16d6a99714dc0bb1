"""A synthetic industry: its establishments, their accounts, a tax register, and its next year."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.simulation.basque import BRANCHES, DISTRICTS, SPECIALITIES, VARIABLES, District
from industrial_sae.support.types import Flags, Floats, Integers

TAKE_ALL_FROM = 20
MEAN_LARGE_EMPLOYMENT = 107


@dataclass(frozen=True)
class Establishments:
    """These arrays have one element for each synthetic establishment.

    A subclass, district or province is an index into the list of its codes or names.
    """

    codes: list[str]
    districts: list[District]
    provinces: list[str]
    subclass: Integers
    branch: Integers
    district: Integers
    province: Integers
    employment: Integers
    enterprise: Integers

    @property
    def large(self) -> Flags:
        """Whether each establishment's employment reaches the take-all threshold."""
        return self.employment >= TAKE_ALL_FROM


def draw_establishments(
    rng: np.random.Generator, count: int, large_count: int, subclasses: int, districts: int
) -> Establishments:
    """Draw each establishment's activity, place, employment and owner."""
    places = _districts(rng, districts)
    codes, subclass_branch, subclass_share = _subclasses(subclasses)
    share = np.array([place.employment for place in places], dtype=float)
    share /= share.sum()
    # One small unit is set aside for each district, so that none is empty.
    small_counts = 1 + _apportion(count - large_count - districts, share)
    counts = np.stack([small_counts, _apportion(large_count, share)])

    speciality = _noise(rng, 0.35, (districts, len(BRANCHES)))
    speciality *= [[SPECIALITIES.get((p.name, b.name), 1) for b in BRANCHES] for p in places]
    mix = speciality[:, subclass_branch] * subclass_share
    # Large units spread more evenly over a branch: the rare activities are the large-scale ones.
    large_odds = subclass_share**-0.3
    large_odds *= (
        np.array([branch.large * branch.share for branch in BRANCHES])[subclass_branch]
        / np.bincount(subclass_branch, subclass_share * large_odds)[subclass_branch]
    )
    mix = np.stack([mix, mix * large_odds])
    cells = rng.multinomial(counts, mix / mix.sum(axis=2, keepdims=True))
    cell = rng.permutation(np.repeat(np.arange(cells.size), cells.ravel()))
    stratum, district, subclass = np.unravel_index(cell, cells.shape)
    large = stratum == 1
    subclass[np.flatnonzero(~large)[:subclasses]] = np.arange(subclasses)  # none is empty

    provinces = list(dict.fromkeys(place.province for place in places))
    return Establishments(
        codes=codes,
        districts=places,
        provinces=provinces,
        subclass=subclass,
        branch=subclass_branch[subclass],
        district=district,
        province=np.array([provinces.index(place.province) for place in places])[district],
        employment=_employment(rng, large, district, share),
        enterprise=_enterprises(rng, subclass),
    )


def draw_values(
    rng: np.random.Generator, units: Establishments, activity: Floats, variables: int
) -> dict[str, Floats]:
    """Draw each variable's true values, in thousand euros.

    `activity` is 1 in a usual year, and 0 for a closed unit.
    """
    count, subclasses, districts = len(activity), len(units.codes), len(units.districts)
    employment = np.bincount(units.district, units.employment)

    def as_published(variable: str) -> Floats:
        return employment * [getattr(d, variable) / d.employment for d in units.districts]

    def scaled(values: Floats, totals: Floats) -> Floats:
        # The factor that meets a district's total is its effect, common to all activities.
        sums = np.bincount(units.district, values)
        factor = np.divide(totals, sums, out=np.zeros(districts), where=sums > 0)
        return np.round(values * factor[units.district], 1)

    def by_subclass(spread: float) -> Floats:
        return _noise(rng, spread, subclasses)[units.subclass]

    # Only some subclasses differ by district, so that each of the two models has its place.
    local_spread = np.where(rng.random((subclasses, 1)) < 0.4, 0.25, 0.0)
    local = _noise(rng, local_spread, (subclasses, districts))[units.subclass, units.district]
    productivity = np.array([branch.productivity for branch in BRANCHES])[units.branch]
    persons = np.maximum(units.employment, 1)
    labour = activity * persons**1.08 * local * by_subclass(0.1) * _noise(rng, 0.15, count)
    output = labour * productivity * by_subclass(0.1) * _noise(rng, 0.27, count)

    value_added = scaled(output, as_published("value_added"))
    personnel_costs = scaled(labour * productivity**0.4, as_published("personnel_costs"))
    surplus = np.round(value_added - personnel_costs, 1)
    # Sales are value added plus purchases, so they never fall below it.
    purchases = output * np.array([branch.sales - 1 for branch in BRANCHES])[units.branch]
    purchases *= by_subclass(0.15) * _noise(rng, 0.3, count)
    purchases = scaled(purchases, as_published("net_sales") - as_published("value_added"))
    invests = rng.random(count) < np.minimum(0.35 + 0.15 * np.log(persons), 0.95)
    investment = scaled(output * invests * _noise(rng, 0.7, count), as_published("investment"))
    # Depreciation and interest stand between the surplus and the result.
    charges = scaled(
        output * _noise(rng, 0.5, count),
        as_published("value_added")
        - as_published("personnel_costs")
        - as_published("pre_tax_result"),
    )
    accounts = (
        value_added,
        personnel_costs,
        np.round(value_added + purchases, 1),
        surplus,
        investment,
        np.round(surplus - charges, 1),
    )
    values = dict(zip(VARIABLES[:variables], accounts, strict=False))
    for number in range(len(VARIABLES) + 1, variables + 1):
        extra = value_added * by_subclass(0.3) * _noise(rng, 0.5, count)
        values[f"variable_{number}"] = np.round(extra, 1)
    return values


def _noise(
    rng: np.random.Generator, spread: float | Floats, shape: int | tuple[int, int]
) -> Floats:
    """Draw right-skewed factors with mean 1."""
    return rng.lognormal(-(spread**2) / 2, spread, shape)


def _apportion(total: int, share: Floats) -> Integers:
    """Return whole numbers in proportion to `share` that add up to `total`."""
    return np.diff(np.rint(total * np.cumsum(share)), prepend=0).astype(np.int64)


def _districts(rng: np.random.Generator, count: int) -> list[District]:
    """Return the Basque districts, or else invented ones that each resemble one of them."""
    if count == len(DISTRICTS):
        return list(DISTRICTS)
    provinces = max(1, round(count / 8))
    return [
        DISTRICTS[model]._replace(
            name=f"District {i + 1:03}", province=f"Province {i * provinces // count + 1:02}"
        )
        for i, model in enumerate(rng.integers(len(DISTRICTS), size=count))
    ]


def _subclasses(count: int) -> tuple[list[str], Integers, Floats]:
    """Return the `count` most common five-digit codes, with the branch and the share of each."""
    candidates = []
    for index, branch in enumerate(BRANCHES):
        classes = branch.classes.split()
        shares = np.arange(1, len(classes) + 1) ** -1.6
        for code, share in zip(classes, branch.share * shares / shares.sum(), strict=True):
            candidates += [(share * 0.06**split, code, split + 1, index) for split in range(9)]
    if count > len(candidates):
        problem = f"must be at most {len(candidates)}, not {count}"
        raise InputError(Fault("subclasses", problem, "Ask for fewer."))
    chosen = sorted(candidates, reverse=True)[:count]
    splits = Counter(code for _, code, _, _ in chosen)
    # As in national classifications, a class that is not split ends in 0.
    codes = [f"{code}{digit if splits[code] > 1 else 0}" for _, code, digit, _ in chosen]
    return codes, np.array([row[3] for row in chosen]), np.array([row[0] for row in chosen])


def _employment(
    rng: np.random.Generator, large: Flags, district: Integers, share: Floats
) -> Integers:
    sizes = np.arange(TAKE_ALL_FROM)
    odds = np.where(sizes == 0, 0.015, np.maximum(sizes, 1) ** -1.15)
    employment = rng.choice(sizes, len(large), p=odds / odds.sum())
    employment[large] = TAKE_ALL_FROM
    # The large units' staff beyond the threshold brings each district to its share of the whole.
    total = employment.sum() + (MEAN_LARGE_EMPLOYMENT - TAKE_ALL_FROM) * large.sum()
    missing = np.maximum(total * share - np.bincount(district, employment), 0)
    home = district[large]
    size = _noise(rng, 1.4, len(home))
    size *= missing[home] / np.bincount(home, size)[home]
    employment[large] += np.rint(size).astype(np.int64)
    return employment


def _enterprises(rng: np.random.Generator, subclass: Integers) -> Integers:
    """Draw the owners. One establishment in twenty shares one with another of its subclass."""
    order = np.argsort(subclass, kind="stable")
    new_owner = (rng.random(len(order)) > 0.05) | (np.diff(subclass[order], prepend=-1) != 0)
    owner = np.empty_like(subclass)
    owner[order] = rng.permutation(new_owner.sum())[np.cumsum(new_owner) - 1]
    return owner


# Each column, the true variable that it follows, and how loosely.
TAXES = {
    "vat_turnover": ("net_sales", 0.15),
    "wages": ("personnel_costs", 0.1),
    "taxable_profit": ("pre_tax_result", 0.3),
}
ABSENT, BLANK, NIL = 0.03, 0.02, 0.01  # shares of the enterprises
IN_EUROS = 1000  # the survey is in thousands
SLIPS, STRANGERS = 2, 25  # turnovers 1,000 times too high, and firms outside the directory


def draw_register(population: pl.DataFrame, seed: int) -> pl.DataFrame:
    """Draw the tax values of a population's enterprises."""
    rng = np.random.default_rng([seed, 1])  # its own stream, so the survey does not depend on it
    followed = {tax: source for tax, source in TAXES.items() if source[0] in population}
    followed = followed or {"vat_turnover": ("value_added", 0.3)}
    firms = population.group_by("enterprise").agg(
        pl.col([name for name, _ in followed.values()]).sum().round(1)
    )
    firms = firms.sort("enterprise").filter(rng.random(len(firms)) >= ABSENT)
    strangers = firms.tail(STRANGERS).with_columns(
        enterprise="X" + pl.col("enterprise").str.slice(1)
    )
    firms = pl.concat([firms, strangers])
    columns = {}
    for tax, (name, spread) in followed.items():
        values = np.round(IN_EUROS * firms[name].to_numpy() * rng.lognormal(0, spread, len(firms)))
        chance = rng.random(len(firms))
        columns[tax] = np.select([chance < BLANK, chance < BLANK + NIL], [np.nan, 0], values)
    first = next(iter(columns.values()))
    first[rng.choice(np.flatnonzero(first[: -len(strangers)] > 0), SLIPS, replace=False)] *= 1000
    return firms.select("enterprise").hstack(pl.DataFrame(columns, nan_to_null=True).cast(pl.Int64))


CLOSING, BORN, MOVING = 0.04, 0.05, 0.01  # shares of the small units
REPLACED = 0.25  # of the small sample
FADING = 0.08  # of a unit's departure from its subclass
LUMPY = "investment"
LINKED_TO = {"personnel_costs": 0.4}  # how far a variable follows the unit's fortunes


def population_after(
    units: pl.DataFrame, variables: list[str], rng: np.random.Generator
) -> pl.DataFrame:
    """Return the same industry a year later, in which staff and answers have moved."""
    units = _with_events(units, variables, rng)
    then = units["employment"].to_numpy().clip(1)
    staff = np.round(
        units["employment"].to_numpy() * rng.lognormal(0, 0.05 + 0.2 / np.sqrt(then))
    ).astype(np.int64)

    def shock(by: pl.Expr, spread: float) -> Floats:
        group = units.select(by.rank("dense")).to_series().to_numpy()
        return rng.normal(0, spread, group.max() + 1)[group]

    rate = pl.col(variables[0]).abs() / pl.col("employment").clip(1)
    departure = (
        units.select((rate / rate.mean().over("nace")).fill_nan(1).clip(0.01).log())
        .to_series()
        .to_numpy()
    )
    fortune = rng.normal(-0.01, 0.12, len(units)) - FADING * departure
    fortune += shock(pl.col("nace").str.head(2), 0.04) + shock(pl.col("district"), 0.02)
    growth = 1.03 * (staff.clip(1) / then) ** 0.8
    new = {
        name: units[name].to_numpy()
        * growth
        * np.exp(LINKED_TO.get(name, 1) * fortune + rng.normal(0, 0.03, len(units)))
        for name in variables
    }
    if LUMPY in new:  # each year, other units of the same size invest
        alike = pl.col("employment").clip(1).log().round()
        per_head = units.with_columns(
            pl.Series(LUMPY, new[LUMPY] / staff.clip(1)), draw=rng.random(len(units))
        )
        shuffled = per_head.select(pl.col(LUMPY).sort_by("draw").over(alike)).to_series()
        new[LUMPY] = shuffled.to_numpy() * staff.clip(1)
    new = {name: np.round(values, 1) for name, values in new.items()}
    if (surplus := "gross_operating_surplus") in new:
        new[surplus] = np.round(new["value_added"] - new["personnel_costs"], 1)
        if (result := "pre_tax_result") in new:
            new[result] = np.round(
                new[surplus] - (units[surplus] - units[result]).to_numpy() * growth, 1
            )
    return units.with_columns(employment=staff, **new)


def _with_events(
    units: pl.DataFrame, variables: list[str], rng: np.random.Generator
) -> pl.DataFrame:
    """Draw closures, births that resemble existing units, and moves to another district."""
    small, chance = units["employment"].to_numpy() < TAKE_ALL_FROM, rng.random((3, len(units)))
    births = units.filter(small & (chance[0] < BORN))
    number = pl.int_range(pl.len()) + units["id"].str.slice(1).cast(pl.Int64).max() + 1
    text = number.cast(pl.String).str.zfill(len(units["id"][0]) - 1)
    births = births.with_columns(
        pl.col(variables) * pl.Series(rng.lognormal(-0.1, 0.2, len(births))),
        id="E" + text,
        enterprise="N" + text,
    )
    home = np.where(
        small & (chance[1] < MOVING), rng.permutation(len(units)), np.arange(len(units))
    )
    units = units.with_columns(units.select("province", "district")[home])
    return pl.concat([units.filter(~(small & (chance[2] < CLOSING))), births])


def rotated_sample(
    units: pl.DataFrame, earlier: pl.Series, variables: list[str], rng: np.random.Generator
) -> pl.DataFrame:
    """Draw next year's sample, which holds nearly all large units.

    It has about as many small ones as before, and a quarter of them are new.
    """
    large = units["employment"].to_numpy() >= TAKE_ALL_FROM
    was = units["id"].is_in(earlier.implode()).to_numpy()
    chance = rng.random(len(units))
    kept = was & ~large & (chance >= REPLACED)
    wanted = len(earlier) - large.sum() - kept.sum()
    chosen = np.where(
        large, chance >= 0.005, kept | (~was & (chance < wanted / max((~was & ~large).sum(), 1)))
    )
    stratum = [pl.col("province"), pl.col("employment") >= TAKE_ALL_FROM]
    weight = (
        pl.when(stratum[1])
        .then(1.0)
        .otherwise((pl.len() / pl.col("chosen").sum()).over(stratum).round(3))
    )
    rows = units.with_columns(chosen=chosen).with_columns(weight=weight).filter("chosen")
    return rows.select(
        "id", *variables, "weight", closed=pl.lit(0, pl.Int64), atypical=pl.lit(0, pl.Int64)
    )


def controls_for(
    units: pl.DataFrame,
    sample: pl.DataFrame,
    sectors: pl.DataFrame,
    variables: list[str],
    rng: np.random.Generator,
) -> pl.DataFrame:
    """Draw totals by branch and province, in error only where an office has to estimate."""
    of_code = dict(sectors.select("nace", "branch").rows())
    branch = {
        code: next(of_code[code[:n]] for n in range(len(code), 0, -1) if code[:n] in of_code)
        for code in units["nace"].unique()
    }
    left = ~pl.col("id").is_in(sample["id"].implode())
    sums = (
        units.group_by(pl.col("nace").replace_strict(branch).alias("sector"), "province")
        .agg(
            pl.col(variables).sum().round(1),
            pl.col(variables).filter(left).sum().round(1).name.suffix(" left"),
        )
        .sort("sector", "province")
    )
    totals = {
        name: (sums[name] + sums[f"{name} left"] * rng.normal(0, 0.03, len(sums))).round()
        for name in variables
    }
    if "gross_operating_surplus" in totals:
        totals["gross_operating_surplus"] = totals["value_added"] - totals["personnel_costs"]
    wide = sums.select("sector", "province", **totals)
    return wide.unpivot(index=["sector", "province"], value_name="total").cast({"total": pl.Int64})
