"""A synthetic industry: where its establishments are, what they make, and their true accounts."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from industrial_sae.errors import Fault, InputError
from industrial_sae.simulation.basque import BRANCHES, DISTRICTS, SPECIALITIES, VARIABLES, District
from industrial_sae.support.types import Flags, Floats, Integers

TAKE_ALL_FROM = 20
MEAN_LARGE_EMPLOYMENT = 107


@dataclass(frozen=True)
class Establishments:
    """One array element for each establishment, as an index into the lists where there is one."""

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
    """True values in thousand euros. `activity` is 1 in a usual year, and 0 for a closed unit."""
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
    """Right-skewed factors with mean 1."""
    return rng.lognormal(-(spread**2) / 2, spread, shape)


def _apportion(total: int, share: Floats) -> Integers:
    """Whole numbers in proportion to `share` that add up to `total`."""
    return np.diff(np.rint(total * np.cumsum(share)), prepend=0).astype(np.int64)


def _districts(rng: np.random.Generator, count: int) -> list[District]:
    """The Basque districts, or else invented ones that each resemble one of them."""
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
    """The `count` most common five-digit codes, with the branch and the share of each."""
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
    """Owners: one establishment in twenty shares its owner with another of the same subclass."""
    order = np.argsort(subclass, kind="stable")
    new_owner = (rng.random(len(order)) > 0.05) | (np.diff(subclass[order], prepend=-1) != 0)
    owner = np.empty_like(subclass)
    owner[order] = rng.permutation(new_owner.sum())[np.cumsum(new_owner) - 1]
    return owner
