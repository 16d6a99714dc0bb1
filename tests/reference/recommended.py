"""The recommended method, built from docs/methods/recommended.md without sight of the package.

The letters are the page's. Every array has one entry for each unit of the directory, or of a fit.
Left out: fits of zeros alone, the choice among covariates, their untidy and doubted values, and
the sections from "The previous period" on.
"""

from itertools import combinations
from types import SimpleNamespace

import numpy as np

HUBER, TRIM, TRIM_SHARE, NEIGHBOURS, SIBLINGS, INFORMATIVE = 4, 8, 0.05, 10, 100, 4
TAIL, HEAVIEST, UNSEEN, ESTIMATED, EXTRAPOLATION = 2, 0.6, 0.7, 2, 0.35
USUAL, LEAST_EMPLOYMENT, FEWEST, RESTORED = 4, 0.005, 10, 1 / 3
TAKE_ALL_FROM, MIN_UNITS = 20, 5
ORDINARY, UNKNOWN, NEGATIVE, CERTAIN = range(4)
TOLERANCE, MOST_ROUNDS = 1e-9, 5000
FLAGS = ("id", "weight", "closed", "atypical")
Z = 1.959963984540054  # the page rounds it to 1.96

STEPS = np.diff(np.eye(11), axis=0)
L = np.kron(np.eye(4), STEPS.T @ STEPS)
TIES = np.kron(np.eye(4)[1:] - np.eye(4)[0], np.eye(11))
OTHERS = (np.arange(44) >= 11) / 11


def number(*keys):
    """0, 1, ... for the distinct combinations of the keys."""
    seen = {}
    return np.array([seen.setdefault(key, len(seen)) for key in zip(*keys, strict=True)])


def group_sum(values, group):
    return np.bincount(group, values)[group]


def group_mean(values, group):
    return group_sum(values, group) / np.bincount(group)[group]


def band_of(x, employment):
    tops = employment[employment < TAKE_ALL_FROM].max() * 2.0 ** np.arange(-6, 4)
    return (x[:, None] > tops).sum(axis=1)


def trim(v, m):
    k, ordered = min(TRIM, int(TRIM_SHARE * m)), np.sort(v)
    return np.clip(v, ordered[k], ordered[-1 - k])


def restored(v, m):
    k, total = min(TRIM, int(TRIM_SHARE * m)), trim(v, m).sum()
    for side in (1, -1):
        largest = np.sort(side * v)[::-1]
        if k >= 2 and (limit := largest[k]) > 0:
            xi = min(np.mean(np.log(np.minimum(largest[:k], largest[1]) / limit)), RESTORED)
            total += side * k * limit * xi / (1 - xi)
    return total


def graduate(v, w, classes, towards_one=False):
    """G, or G1: the 44 means, and H."""
    matrix = np.diag(np.bincount(classes, w, 44)) + NEIGHBOURS * L
    right = np.bincount(classes, w * v, 44)
    if towards_one and (classes < 11).any():
        matrix, right = matrix + np.diag(OTHERS), right + OTHERS
    else:
        matrix = matrix + TIES.T @ TIES / 11
    inverse = np.linalg.inv(matrix)
    return inverse @ right, np.diag(inverse)


class Tree:
    """`nodes` gives each unit's node at each level below the root; `pools` share a tau2."""

    def __init__(self, nodes, pools):
        self.nodes, self.pools, self.tau2 = nodes, np.array(pools), None
        self.parents = []
        for above, level in zip([0 * nodes[0], *nodes], nodes, strict=False):
            self.parents.append(np.zeros(level.max() + 1, int))
            self.parents[-1][level] = above

    def shrink(self, held, values, p, prior):
        """Renews `factor` and `A` by unit, `z` and `V` by level and node, and then `tau2`."""
        depth, prior = len(self.nodes), prior + np.zeros(len(self.nodes))
        tau2 = prior if self.tau2 is None else self.tau2
        leaf, leaves = self.nodes[-1][held], len(self.parents[-1])
        P, S = np.bincount(leaf, p, leaves), np.bincount(leaf, p * values, leaves)
        sums, self.z, self.V, self.values = ([None] * depth for _ in range(4))
        for i in reversed(range(depth)):
            z = tau2[i] * P / (1 + tau2[i] * P)
            sums[i], self.z[i], self.V[i] = (P, S), z, tau2[i] * (1 - z)
            P, S = (np.bincount(self.parents[i], (1 - z) * each) for each in (P, S))
        root, self.root_V = S / P, 1 / P[0]
        value, A, squares, freedom = root, 1 / P, np.zeros(depth), np.zeros(depth)
        for i, ((P, S), z, V) in enumerate(zip(sums, self.z, self.V, strict=True)):
            above, above_A = value[self.parents[i]], A[self.parents[i]]
            value, A = (1 - z) * above + V * S, V + (1 - z) ** 2 * above_A
            self.values[i] = value / root
            squares[i] = np.sum((2 * (value - above) / (value + above)) ** 2)
            freedom[i] = np.sum(z * (1 - (1 - z) * P * above_A))
        squares, freedom = group_sum(squares, self.pools), group_sum(freedom, self.pools)
        self.tau2 = np.minimum((prior + squares) / (1 + freedom), 1)
        self.factor, self.A = self.values[-1][self.nodes[-1]], A[self.nodes[-1]]

    def variance(self, predictions):
        """The sum over all nodes of N^2 V."""
        N, total = np.bincount(self.nodes[-1], predictions), 0
        for parents, z, V in zip(self.parents[::-1], self.z[::-1], self.V[::-1], strict=True):
            total += N**2 @ V
            N = np.bincount(parents, (1 - z) * N)
        return total + N[0] ** 2 * self.root_V


def weights(units):
    """Each unit's weight and response group, and whether the weight is known."""
    small, selected, band = ~units.large, units.selected & ~units.large, units.band
    if units.weight is None:
        strata = band if units.stratum is None else number(units.stratum)
        w = group_sum(small, strata) / np.maximum(group_sum(selected, strata), 1)
        w, known = np.where(selected, w, 1), units.stratum is not None
        return w, np.round(np.log2(w)).astype(int) if known else band, known

    given, found = selected & ~np.isnan(units.weight), selected & units.found
    mean = group_sum(np.where(given, units.weight, 0), band) / np.maximum(group_sum(given, band), 1)
    w = np.where(selected & ~given, mean, np.nan_to_num(units.weight, nan=1))
    lacking = selected & ~given & ~found
    group = band if lacking.any() else np.round(np.log2(w)).astype(int)
    if abs(w[found].sum() - small.sum()) < abs(w[selected].sum() - small.sum()):
        if lacking.any():
            return np.where(lacking, 0, w), group, ~lacking
        share = group_sum(found, group) / np.maximum(group_sum(selected, group), 1)
        w = np.where(selected, np.maximum(w * share, 1), w)
        group = np.round(np.log2(w)).astype(int)
    return w, group, ~lacking


def design(units):
    """The weights, who is certain, each unit's `a` in the small fit, and its uncovered share."""
    small, selected = ~units.large, units.selected & ~units.large
    w, group, known = weights(units)
    certain = units.large | (selected & known & (w < np.sqrt(2)))

    a = np.where(small & units.serves, w - 1, 0)
    live = small & units.live
    for i in np.flatnonzero(selected & ~units.serves):
        heirs = live & (group == group[i])
        heirs = heirs if heirs.any() else live
        a[heirs] += (w[i] - 1 + (units.silent[i] and not certain[i])) * w[heirs] / w[heirs].sum()

    no_chance = np.zeros(len(w), bool)
    parts = [units.employment < units.employment[selected].min()]
    parts += [key == each for key in (units.division, units.district) for each in set(key)]
    parts = [(part, -np.log(0.001) * w[selected].max()) for part in parts]
    if units.stratum is not None:
        strata = [(units.stratum == each, 0) for each in set(units.stratum)]
        parts = strata if units.weight is None else parts + strata
    for part, least in parts:
        if not selected[part].any() and small[part].sum() > least:
            no_chance |= part & small
    others, unselected = small & ~no_chance, small & ~no_chance & ~selected
    shortfall = others.sum() - w[selected].sum()
    uncovered = no_chance * 1.0
    if shortfall > 3.29 * np.sqrt(np.sum(w * (w - 1), where=selected)):
        uncovered[unselected] = shortfall / unselected.sum()
    return w, certain, a, uncovered


def new_part(units, sign, large):
    codes = [[code[:n] for code in units.nace] for n in range(2, len(units.nace[0]) + 1)]
    areas = [units.province, units.district]
    if not large:
        areas += [number(units.district, units.division), number(units.district, units.nace)]
    return SimpleNamespace(
        sign=sign,
        rates=Tree([number(level) for level in codes], [0] + [1] * (len(codes) - 1)),
        areas=Tree([number(level) for level in areas], [0, 1, 2, 2][: len(areas)]),
        beta=np.zeros(2),
        **{name: np.ones(len(units.x)) for name in ["o", "r", "u", "o_of_district"]},
        one_per_leaf=np.unique(number(*areas), return_index=True)[1],
    )


def borrow(part, lender, held, ratio, p, q):
    """Step 4. Returns what the borrowing adds to the prior of each level of the area tree."""
    districts = lender.areas
    logs = np.log([lender.r, lender.u]).T
    logs -= logs[held].mean(axis=0)
    z = ratio / np.average(ratio, weights=p) - 1
    p = p / max(p @ z**2 / q.sum(), 1)
    centred = logs[held] - np.average(logs[held], axis=0, weights=p)
    score = (p * z) @ centred - 12 * (part.beta - 0.5)
    step = np.linalg.solve((p * centred.T) @ centred + 12 * np.eye(2), score)
    part.beta = np.clip(part.beta + step, 0, 1)
    part.o, part.o_of_district = np.exp(logs @ part.beta), np.exp(logs[:, 1] * part.beta[1])
    missed = districts.V[1].mean() + (1 - part.beta[1]) ** 2 * np.log(districts.values[1]).var()
    return np.array([0, missed, 0, 0])


def smooth_weights(a, e, classes, band):
    group = number(classes, band)
    abar = group_mean(a, group)
    t = (a / abar - 1) * (e - group_mean(e, group))
    chi2 = t.sum() ** 2 / (t @ t) if np.abs(t).max() > 1e-12 else 0
    b = abar + (1 - (INFORMATIVE / max(chi2, INFORMATIVE)) ** 2) * (a - abar)
    return b, b * group_sum(b, classes) / group_sum(b**2, classes)


def fit_model(units, a, all_classes, large, lenders=()):
    held = np.flatnonzero(a > 0)
    y, x, classes, division = units.y[held], units.x[held], all_classes[held], units.division[held]
    signs = [sign for sign in (1, -1) if (sign * y > 0).any()]
    parts = [new_part(units, sign, large) for sign in signs]
    for part in parts:
        rate = np.maximum(part.sign * y, 0) / x
        capped = np.minimum(rate, HUBER * np.median(rate[rate > 0]))
        part.m = units.x * graduate(capped, np.ones(len(y)), classes)[0][all_classes]
        part.f = 1
    d, cv, cut, lump = np.ones(units.division.max() + 1), 1, HUBER, 0

    def residuals():
        fit, scale = sum(p.sign * p.m[held] for p in parts), sum(p.m[held] for p in parts)
        f = np.maximum(sum(p.f * p.m[held] for p in parts) / scale, 1 / HUBER**2)
        limit = np.maximum(cut * f / (1 + (1 - f) * cut), lump)
        low, high = -limit if -1 in signs else -np.inf, limit if 1 in signs else np.inf
        return fit, scale, f, np.clip((y - fit) / scale, low, high)

    fit, scale, f, e = residuals()
    b, q = smooth_weights(a[held], e, classes, units.band[held])
    class_odds = np.maximum(1 / graduate(y != 0, q, classes)[0] - 1, 0)
    odds = class_odds[classes]

    for _ in range(MOST_ROUNDS):
        before = fit, scale * cv
        E = e**2 / f
        phi0, H = graduate(E / d[division], q, classes, towards_one=True)
        phi, h = np.maximum(phi0, class_odds), np.minimum(q * H[classes], 1 - 1 / HUBER**2)
        phi_without = np.maximum((phi0[classes] - h * E / d[division]) / (1 - h), odds)
        R, counted = E / phi[classes], q * (y != 0)
        R /= np.average(R, weights=counted)
        d = np.bincount(division, counted * R, len(d)) + NEIGHBOURS
        d /= np.bincount(division, counted, len(d)) + NEIGHBOURS
        d /= np.average(d[division], weights=q)
        cv = np.sqrt(phi[classes] * d[division])
        cut, lump = HUBER * np.sqrt(phi_without * d[division]), HUBER * odds

        y_cut = np.where(y == 0, 0, fit + scale * e)
        for part in parts:
            v, share = np.maximum(part.sign * y_cut, 0) / x, part.m[held] / scale
            c = q * share / (d[division] * group_mean(share, classes))
            p = q * share / np.maximum(cv**2, 1 - share)
            sizes, H = graduate(v / (part.o * part.r * part.u)[held], c, classes)
            s, prior, missed = sizes[all_classes], q[y_cut != 0].sum() / p.sum() / SIBLINGS, 0
            for lender in lenders:
                if lender.sign == part.sign:
                    missed = borrow(part, lender, held, v / (s * part.o)[held], p, q)
            part.rates.shrink(held, v / (s * part.o * part.u)[held], p, prior)
            part.r = part.rates.factor
            part.areas.shrink(held, v / (s * part.o * part.r)[held], p, prior + missed)
            part.u = part.areas.factor
            part.m, part.precision = units.x * s * part.o * part.r * part.u, p.sum()
            part.f = (1 - c * H[classes]) * (1 - p * part.rates.A[held])
            part.f *= 1 - p * part.areas.A[held]
        fit, scale, f, e = residuals()
        change = np.abs(fit - before[0]).sum() + np.abs(scale * cv - before[1]).sum()
        if change < TOLERANCE * scale.sum():
            break
    else:
        raise AssertionError("The rounds did not come to rest")

    m = np.count_nonzero(y)
    level = d * restored(b * (y - fit), m) / np.sum(b * scale * d[division])
    level = np.clip(level, -1 if 1 in signs else -np.inf, 1 if -1 in signs else np.inf)
    rest = trim(b * (y - fit - level[division] * scale) / np.sqrt(f), m)
    for part in parts:
        part.prediction = part.m * (1 + part.sign * level[units.division])
        standardised = part.sign * (y - fit) / (scale * cv * np.sqrt(f))
        part.tail = pareto_tail(standardised, trim(b * scale * cv, m), cv, m)
    logs = [np.log(part.u * part.o_of_district)[part.one_per_leaf] for part in parts]
    return SimpleNamespace(
        k=np.clip(-2 * np.corrcoef(logs)[0, 1], 0, 1) if len(parts) == 2 else 1,
        parts=parts,
        scale=sum(part.m for part in parts),
        cv=np.sqrt(phi[all_classes] * d[units.division]),
        v0=max(rest @ rest, np.sum((b * scale * cv) ** 2)) / np.sum(b * scale) ** 2,
        df=max(f.sum(), 3),
    )


def pareto_tail(residuals, weights, cv, m):
    """pi, sigma and xi."""
    k, ordered = int(min(TAIL * np.sqrt(m), m / 2)), np.sort(residuals)[::-1]
    t = max(ordered[k], 0)
    tail = residuals > t
    if k < 2 or not tail.any():
        return 0, 0, 0
    sigma = t + 1 / np.median(cv)
    excess = np.maximum(np.minimum(residuals[tail], ordered[1]) - t, 0)
    xi = np.average(np.log1p(excess / sigma), weights=weights[tail])
    return weights[tail].sum() / weights.sum(), sigma, min(xi, HEAVIEST)


def non_negative_least_squares(columns, y, weights):
    """The best of the subsets of columns whose coefficients are all positive."""
    A, y, best = columns * np.sqrt(weights)[:, None], y * np.sqrt(weights), (np.inf, None)
    for size in range(1, A.shape[1] + 1):
        for subset in map(list, combinations(range(A.shape[1]), size)):
            c = np.zeros(A.shape[1])
            c[subset] = np.linalg.lstsq(A[:, subset], y)[0]
            if (c >= 0).all() and (loss := np.sum((y - A @ c) ** 2)) < best[0]:
                best = loss, c
    return best[1]


def size_measure(units, covariate):
    """For one covariate that stays, whose values are all positive, and neither low nor doubted."""
    x, valid = units.x, units.live
    rate = covariate / x
    usual = np.zeros(len(x))
    for group in (0 * units.division, units.division, number(units.nace)):
        medians = np.array([np.median(rate[group == each]) for each in range(group.max() + 1)])
        capped = np.minimum(rate, 20 * medians[group])
        means = np.array([float(f"{mean:.6g}") for mean in group_mean(capped, group)])
        usual = np.where(np.bincount(group)[group] >= 10, x * means, usual)
    value = np.minimum(covariate, USUAL * usual)
    excess = covariate - value
    terms = [value, excess] if np.count_nonzero(excess[valid]) >= FEWEST else [covariate]
    columns, y = np.column_stack([x, *terms]), np.abs(units.y[valid])
    a0 = np.median((y / x[valid])[y > 0])
    measure = a0 * x
    for _ in range(MOST_ROUNDS):
        fitted = measure[valid]
        e = (y - fitted) / np.sqrt(fitted)
        cut = HUBER * np.sqrt(np.mean(trim(e[y > 0], np.count_nonzero(y)) ** 2))
        y_cut = fitted + np.sqrt(fitted) * np.clip(e, -cut, cut)
        c = non_negative_least_squares(columns[valid], y_cut, 1 / fitted)
        c[0] = max(c[0], LEAST_EMPLOYMENT * a0)
        measure = columns @ c
        if np.abs(measure[valid] - fitted).sum() < TOLERANCE * fitted.sum():
            break
    small = valid & ~units.large
    return measure * x[small].sum() / measure[small].sum()


def read_units(directory, sample, variable):
    table = directory.join(sample.with_columns(selected=True), "id", "left", maintain_order="left")
    units = SimpleNamespace(**{name: table[name].to_numpy() for name in directory.columns})
    units.weight, units.stratum = (
        table[name].to_numpy() if name in table else None for name in ("weight", "stratum")
    )
    units.selected, units.closed, atypical = (
        table[name].fill_null(False).to_numpy() if name in table else np.zeros(len(table), bool)
        for name in ("selected", "closed", "atypical")
    )
    y = np.where(units.closed, 0, table[variable].to_numpy())
    units.y, units.observed = np.nan_to_num(y), ~np.isnan(y)
    answers = [name for name in sample.columns if name not in FLAGS]
    units.found = units.closed | ~np.isnan(table.select(answers).to_numpy()).all(axis=1)
    units.silent = units.selected & ~units.observed
    units.serves = units.closed | (units.observed & ~atypical)
    units.live = units.serves & ~units.closed
    units.large = units.employment >= TAKE_ALL_FROM
    units.x = np.where(units.employment == 0, 1.0, units.employment)
    units.band = band_of(units.employment, units.employment)
    units.division = number([code[:2] for code in units.nace])
    return units


def estimate(directory, sample, variable, covariate=None):
    """The units, and the two fits, each with the units that it predicts."""
    units = read_units(directory, sample, variable)
    w, certain, a_small, uncovered = design(units)
    group = np.where(units.employment == 0, UNKNOWN, ORDINARY)
    if covariate:
        units.x, group = size_measure(units, getattr(units, covariate)), ORDINARY
    band, small = band_of(units.x, units.employment), ~units.large

    a_large = np.where(units.large & units.serves, w - units.closed, 0)
    if (small & certain & units.silent).any():
        a_large[small & certain & units.live] = 1
    lends = np.count_nonzero(units.large & units.live) >= MIN_UNITS
    if not lends:
        a_large[small & units.live] = 1
    if np.count_nonzero(units.live & (a_small > 0)) < MIN_UNITS:
        a_small = np.where(small & units.serves, np.maximum(a_small, 1), 0)

    large_fit = fit_model(
        units, a_large, 11 * np.where(small & certain, CERTAIN, group) + band, True
    )
    small_fit = fit_model(
        units, a_small, 11 * group + band, False, large_fit.parts if lends else ()
    )
    large_fit.predicts, large_fit.uncovered = certain & ~units.observed, 0
    small_fit.predicts, small_fit.uncovered = ~certain & ~units.observed, uncovered
    return units, (large_fit, small_fit)


def figures(units, fits, row):
    """The total, error and interval of the units that the mask `row` picks."""
    total = observed = units.y[row].sum()
    variance, jumps, unseen = 0, {1: 0, -1: 0}, {1: 0, -1: 0}
    for fit in fits:
        mine = row & fit.predicts
        if not mine.any():
            continue
        spread = mine * fit.scale * fit.cv
        M, S, Q, U = fit.scale @ mine, spread.sum(), spread @ spread, np.sum(spread * fit.uncovered)
        by_part = np.zeros((2, 2))
        for at, part in enumerate(fit.parts):
            N = mine * part.prediction
            total += part.sign * N.sum()
            trees = np.array([part.areas.variance(N), part.rates.variance(N)])
            by_part[at] = np.maximum(trees - N.sum() ** 2 / part.precision, 0)
            pi, sigma, xi = part.tail
            jumps[part.sign] += (Q / S * sigma * (max(S**2 / Q * pi / 0.025, 1) ** xi - 1)) ** 2
            unseen[part.sign] += UNSEEN * S * pi * sigma * xi / (1 - xi) ** 2
        effects = by_part.sum() + 2 * np.sqrt(by_part.prod(axis=0)) @ [fit.k, 1]
        variance += fit.df / (fit.df - 2) * (ESTIMATED * (effects + fit.v0 * M**2) + Q)
        variance += (EXTRAPOLATION * U) ** 2
    below, above = (np.sqrt(Z**2 * variance + jumps[side]) + unseen[side] for side in (-1, 1))
    return {
        "total": total,
        "reference_rmse": np.sqrt(variance + (max(unseen.values()) / Z) ** 2),
        "lower": total - below if (units.y < 0).any() else max(total - below, observed),
        "upper": total + above if (units.y > 0).any() else min(total + above, observed),
    }
