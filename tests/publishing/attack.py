"""A brute-force attacker, who shares no code with the product.

The unknowns are each enterprise's contribution to each subclass and district. The constraints come
from the published files alone. Every question is a linear programme of its own.
"""

import numpy as np
import polars as pl
from scipy import sparse
from scipy.optimize import linprog

A38 = {"10": "CA", "11": "CA", "20": "CE", "24": "CH", "25": "CH"}


def census(seed, size=60):
    """Every value is observed. There are holdings, sole firms, zeros, and all kinds of sign."""
    rng = np.random.default_rng(seed)
    district = rng.integers(0, 5, size)
    sales, costs = rng.lognormal(4, 1.3, size) * rng.lognormal(0, 0.3, (2, size))
    return pl.DataFrame(
        {
            "id": [f"U{at}" for at in range(size)],
            "nace": rng.choice(["1011", "1101", "2011", "2410", "2511"], size),
            "province": [f"P{d // 3}" for d in district],
            "district": [f"D{d}" for d in district],
            "employment": rng.integers(1, 60, size),
            "enterprise": [f"E{at}" for at in rng.integers(0, size, size)],
            "sales": sales,
            "costs": costs,
            "profit": sales - costs,
            "losses": -rng.lognormal(3, 1.3, size) * (rng.random(size) < 0.85),
        }
    )


def terms_of(identity):
    """The signs of a sum that is zero, from words such as: a = b - c."""
    total, *words = identity.replace("=", "+").replace("+ -", "-").split()
    return {total: -1} | {
        name: int(f"{sign}1") for sign, name in zip(words[::2], words[1::2], strict=True)
    }


def accounts(seed, identities, size=40):
    """A census that obeys the identities. A line is drawn as the start of its name says."""
    rng, units = np.random.default_rng([seed, 2]), census(seed, size)
    columns, scale = {}, units["sales"].to_numpy()
    for identity in identities:
        (total, _), *parts = terms_of(identity).items()
        for name, _ in parts:
            kinds = {
                "thin": rng.random(size) < 0.4,
                "rare": rng.random(size) < 0.08,
                "zero": 0,
                "loss": -1,
                "tiny": 1e-4,
            }
            factor = (kinds | {"free": rng.normal(size=size)}).get(name[:4], 1)
            columns.setdefault(name, factor * scale * rng.lognormal(0, 0.5, size) + 0.0)
        columns.setdefault(total, sum(sign * columns[name] for name, sign in parts))
    return units.drop("sales", "costs", "profit", "losses").with_columns(**columns), list(columns)


class Attack:
    def __init__(self, units, folders, variables, identities=()):
        keys = ["enterprise", "nace", "province", "district"]
        self.parts = parts = units.group_by(keys).agg(pl.col(variables).sum()).sort(keys)
        self.variables, self.owner = variables, parts["enterprise"].to_numpy()
        self.truth = parts.select(variables).to_numpy().T.ravel()
        self.table = pl.concat(
            pl.read_csv(folder / "tables.csv", schema_overrides={"activity": pl.String})
            for folder in folders
        ).filter(pl.col("variable").is_in(variables))
        shown = self.table.drop_nulls("total").select("variable", "activity", "area").rows()
        sums = [self.of(variable, self.inside(*cell)) for variable, *cell in shown]
        if {"sales", "costs", "profit"} <= set(variables):
            identities = [*identities, "profit = sales - costs"]
        for terms in map(terms_of, identities):
            signs = [terms.get(name, 0) for name in variables]
            sums += list(np.kron(signs, np.eye(len(parts))))
        self.sums = sparse.csr_array(np.reshape(sums, (-1, len(self.truth))))
        signs = [
            (0, np.inf) if values.min() >= 0 else (-np.inf, np.inf if values.max() > 0 else 0)
            for values in units.select(variables)
        ]
        self.bounds = np.repeat(signs, len(parts), axis=0)

    def inside(self, activity, area):
        return np.array(
            [
                activity in (nace[:2], A38[nace[:2]], "all") and area in (*places, "all")
                for nace, *places in self.parts.select("nace", "province", "district").rows()
            ]
        )

    def of(self, variable, chosen):
        return np.kron([name == variable for name in self.variables], chosen).astype(float)

    def is_in_doubt(self, question, attacker=None):
        bounds, sums = self.bounds.copy(), self.sums
        own = np.tile(self.owner == attacker, len(self.variables))
        bounds[own] = self.truth[own, None]
        true = question @ self.truth
        for way in (1, -1):
            end = linprog(-way * question, A_eq=sums, b_eq=sums @ self.truth, bounds=bounds)
            assert end.status in (0, 3)
            if end.success and -end.fun < way * true + 0.0999 * abs(true):
                return False
        return True

    def breaches(self, variable, waived=(), rivals=None):
        """Each sensitive cell or firm that someone can place within 10%.

        With ``rivals``, only so many attack each firm: the largest of those in its cell.
        """
        found, exposed, values = [], set(), self.parts[variable].to_numpy()
        cells = self.table.filter(variable=variable).select("activity", "area").unique().rows()
        hidden = self.table.filter(variable=variable, flag="confidential", area_level="district")
        unseen = np.any([self.inside(*cell) for cell in hidden["activity", "area"].rows()], axis=0)
        questions, nearest = {}, {}
        for cell in sorted(cells):
            inside = self.inside(*cell)
            firms = {
                firm: abs(values[inside & (self.owner == firm)].sum())
                for firm in sorted(set(self.owner[inside]))
            }
            ranked = sorted(firms, key=firms.get, reverse=True)
            if len(firms) > 2 and sum(map(firms.get, ranked[2:])) >= 0.1 * firms[ranked[0]]:
                continue
            if set(ranked[:2]) & set(waived):
                continue
            if not self.is_in_doubt(self.of(variable, inside)):
                found.append((cell, "outsider"))
            exposed.add(ranked[0])
            for firm in ranked[:2]:
                questions[firm, tuple(inside & (self.owner == firm))] = cell
            nearest[cell] = ranked
        for firm in sorted(exposed):
            questions.setdefault((firm, tuple(unseen & (self.owner == firm))), "all hidden cells")
        assert exposed
        for (firm, chosen), where in questions.items():
            question, others = self.of(variable, chosen), set(self.owner[unseen]) - {firm}
            if rivals:
                others = [other for other in nearest.get(where, ()) if other != firm][:rivals]
            found += [
                (where, firm, other)
                for other in sorted(others)
                if not self.is_in_doubt(question, other)
            ]
        return found
