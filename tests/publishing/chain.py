"""A brute-force attacker of a whole chain of releases, who shares no code with the product.

The unknowns are the establishments' values, with one for all releases where the data did not
change, so the attacker knows who changed. They are also told all that the model and the calibration
did to every value in each release. The constraints are the public files' rounded totals. Whatever
those pin down must be a moved value, which is over p% from the true one.
"""

from unittest.mock import patch

import numpy as np
import polars as pl
from scipy.optimize import linprog

import industrial_sae as sae
from industrial_sae.publishing.figures import protected

SIZES = {
    "0-9": (0, 10),
    "10-19": (10, 20),
    "20-49": (20, 50),
    "50-249": (50, 250),
    "250+": (250, np.inf),
}


def small_survey(seed, size=110):
    """Holdings, lone firms, and large ones that have not answered yet."""
    rng = np.random.default_rng(seed)
    district, staff = rng.integers(0, 6, size), np.ceil(rng.lognormal(2.7, 0.9, size))
    units = pl.DataFrame(
        {
            "id": [f"U{at:03}" for at in range(size)],
            "nace": rng.choice(["1011", "2011", "2511", "3101"], size, p=[0.4, 0.15, 0.35, 0.1]),
            "province": [f"P{d // 3}" for d in district],
            "district": [f"D{d}" for d in district],
            "employment": staff,
            "enterprise": [f"E{at}" for at in rng.integers(0, 4 * size, size)],
            "sales": np.round(staff * rng.lognormal(7, 0.6, size)),
        }
    )
    return units, units.filter(rng.random(size) < 0.7).select("id", "sales")


def revised(run, units, rng):
    """Some late answers, corrections, closures, moves or new controls."""
    directory, sample = run.inputs.directory, run.inputs.sample
    kinds = rng.choice(
        ["late", "corrected", "closed", "moved", "controls"], rng.integers(1, 4), replace=False
    )
    ids, rows, asked = rng.permutation(directory["id"].to_list()).tolist(), [], {}
    answers, truth = dict(sample["id", "sales"].rows()), dict(units["id", "sales"].rows())

    def some(answered):
        chosen = [unit for unit in ids if (unit in answers) == answered][
            : rng.choice([1, 2, 5, 15])
        ]
        ids[:] = [unit for unit in ids if unit not in chosen]
        return chosen

    if "late" in kinds:
        rows += [(unit, truth[unit], False) for unit in some(False)]
    if "corrected" in kinds:
        rows += [(unit, round(answers[unit] * rng.lognormal(0, 0.7)), False) for unit in some(True)]
    if "closed" in kinds:
        rows += [(unit, 0.0, True) for unit in some(bool(rng.integers(2)))[:3]]
    if rows:
        asked["sample"] = pl.DataFrame(
            rows, {"id": str, "sales": float, "closed": bool}, orient="row"
        )
    if "moved" in kinds and (chosen := some(True)[:4]):
        district = rng.integers(0, 6, len(chosen))
        asked["directory"] = pl.DataFrame(
            {
                "id": chosen,
                "district": [f"D{d}" for d in district],
                "province": [f"P{d // 3}" for d in district],
            }
        )
    if "controls" in kinds or not asked:
        asked["controls"] = controls_of(
            units.filter(pl.col("id").is_in(directory["id"].implode())), rng
        )
        pairs = directory.select(
            sector=pl.col("nace").cast(str).str.head(2), province=pl.col("province").cast(str)
        )
        asked["controls"] = asked["controls"].join(pairs, on=["sector", "province"], how="semi")
    if "directory" in asked and "controls" in asked:
        run = run.recompute(controls=asked.pop("controls"))
    return run.recompute(**asked)


def controls_of(units, rng):
    totals = (
        units.group_by("province", sector=pl.col("nace").str.head(2))
        .agg(pl.col("sales").sum())
        .sort("province", "sector")
    )
    return totals.with_columns(pl.col("sales") * rng.uniform(0.97, 1.1, len(totals)))


PLACE = ["division", "province", "district"]


def units_of(run):
    """Each open establishment's answer and final value, and the factor from one to the other."""
    sample = run.inputs.sample
    closed = pl.col("closed") if "closed" in sample else False
    units = (
        run.inputs.directory.cast(dict.fromkeys(("nace", "province", "district"), str))
        .hstack(sae.Run.unit_values(run).select(value="sales"))
        .join(sample.select("id", answer="sales", closed=closed), on="id", how="left")
        .filter(~pl.col("closed").fill_null(False))
    )
    factor = pl.when(pl.col("answer") != 0).then(pl.col("value") / pl.col("answer")).otherwise(1)
    return units.with_columns(
        division=pl.col("nace").str.head(2),
        factor=factor.abs(),
        is_stand_in=pl.col("id").str.starts_with(":"),
    ).sort("id")


class Chain:
    def __init__(self, releases):
        """Each release is a run, the one that its figures came from, and its public folder."""
        self.column, self.base, self.true, self.shown, self.tables = {}, [], [], [], []
        sums, misses, slack, self.owner = [], [], [], []
        for run, shown, folder in releases:
            self.true.append(units_of(run))
            self.shown.append(self.with_columns(units_of(shown)))
            table = pl.read_csv(folder / "tables.csv", infer_schema=False).filter(variable="sales")
            self.tables.append(table.cast({"total": float, "rounded_to": float}))
        self.base, self.owner = np.array(self.base), np.array(self.owner, object)
        for units, table in zip(self.shown, self.tables, strict=True):
            for row in table.drop_nulls("total").to_dicts():
                own = inside(units, row)
                sums.append(np.bincount(own["column"], own["factor"], len(self.base)))
                misses.append(row["total"] - own["value"].sum())
                slack.append(row["rounded_to"] / 2 + 1e-7 * abs(row["total"]))
        self.sums, self.misses, self.slack = np.array(sums), np.array(misses), np.array(slack)
        self.misfit = np.abs(self.misses) > self.slack

    def with_columns(self, units):
        columns = []
        for row in units.to_dicts():
            answer = None if row["answer"] is None else round(row["answer"], 6)
            key = (*map(row.get, PLACE), answer) if row["is_stand_in"] else (row["id"], answer)
            if key not in self.column:
                self.column[key] = len(self.column)
                self.base.append(row["value"] if answer is None else answer)
                self.owner.append(":" if row["is_stand_in"] else row["enterprise"])
            columns.append(self.column[key])
        return units.with_columns(column=pl.Series(columns))

    def sum_of(self, units):
        return np.bincount(units["column"], minlength=len(self.base)).astype(float)

    def range_of(self, question, attacker=None, known=()):
        """The least and the most that the attacker must allow of a weighted sum of the unknowns."""
        floor = np.where(self.owner == ":", -1e7, -np.maximum(self.base, 0))
        bounds = np.column_stack([floor, np.full(len(floor), 1e7)])
        bounds[self.owner == attacker] = bounds[list(known)] = 0
        limits = np.concatenate([self.slack + self.misses, self.slack - self.misses])
        rows = np.vstack([self.sums, -self.sums])
        ends = [linprog(way * question, rows, limits, bounds=bounds) for way in (1, -1)]
        assert all(end.success for end in ends)
        return question @ self.base + np.array([ends[0].fun, -ends[1].fun])

    def firms_given_away(self):
        """Each largest firm of a sensitive cell that an outsider or the second firm can place."""
        found, asked = [], set()
        for at, (true, shown) in enumerate(zip(self.true, self.shown, strict=True)):
            for row in self.tables[at].filter(flag="confidential").to_dicts():
                own = inside(true, row).with_columns(pl.coalesce("answer", "value"))
                firms = own.group_by("enterprise").agg(pl.sum("value", "answer"))
                firms = firms.sort("value", descending=True)
                if not len(firms) or firms["value"][2:].sum() >= 0.1 * firms["value"][0]:
                    continue
                largest = inside(shown, row).filter(enterprise=firms["enterprise"][0])
                attacker = firms["enterprise"][1] if len(firms) > 1 else None
                if (key := (*largest["column"], attacker)) in asked or (own["value"] < 0).any():
                    continue
                asked.add(key)
                ends = self.range_of(self.sum_of(largest), attacker) / firms["answer"][0] - 1
                if np.abs(ends).max() < 0.099:
                    found.append((at, firms["enterprise"][0]))
        return found

    def changes_given_away(self):
        """Each correction, late answer, closure or move that follows from the releases."""
        found = []
        for at in range(1, len(self.true)):
            then, now = self.true[at - 1 : at + 1]
            for row in then.join(now, on="id", how="left", suffix="_now").to_dicts():
                has_left = row["district"] != row["district_now"]
                if row["answer"] == (None if has_left else row["answer_now"]):
                    continue
                # All that the reader takes for this firm's: its own value and its cell's stand-ins.
                is_here = pl.all_horizontal(pl.col(name) == row[name] for name in PLACE)
                is_its = is_here & ((pl.col("id") == row["id"]) | pl.col("is_stand_in"))
                before, after = (units.filter(is_its) for units in self.shown[at - 1 : at + 1])
                question, known = self.sum_of(after) - self.sum_of(before), []
                change = (0 if has_left else row["answer_now"]) - (row["answer"] or 0)
                if row["answer"] is None:  # the reader knows what was predicted
                    known = before.filter(id=row["id"])["column"].to_list()
                    question[known] = 0
                if np.abs(self.range_of(question, known=known) / change - 1).max() < 0.099:
                    found.append((at, row["enterprise"]))
        return found


def inside(units, row):
    """The establishments of a published row."""
    if "activity" in row:
        row = {"division": row["activity"], row["area_level"]: row["area"]}
    for name in ("division", "province", "district"):
        if row.get(name, "all") != "all":
            units = units.filter(pl.col(name) == row[name])
    low, high = SIZES.get(row.get("size_class"), (0, np.inf))
    return units.filter(pl.col("employment").is_between(low, high, "left"))


def publish_with_source(run, out, **settings):
    """Publish, and also return the run that the figures came from."""
    made, make = [run], protected._Table._made_from

    def noting(table, inputs):
        made.append(make(table, inputs))
        return made[-1]

    with patch.object(protected._Table, "_made_from", noting):
        return sae.publish(run, out, **settings), made[-1]


def publish_chain(seed, folder):
    """A provisional release, a revision, and then another revision or a ministry's request."""
    rng, (units, sample) = np.random.default_rng([seed, 1]), small_survey(seed)
    controls = controls_of(units, rng) if seed % 4 < 2 else None
    preset = ("published", "recommended")[seed % 2]
    runs = [sae.estimate(units.drop("sales"), sample, controls, preset=preset, period="2023")]
    runs.append(revised(runs[0], units, rng))
    runs.append(revised(runs[1], units, rng) if seed % 3 == 1 else runs[1])
    folders, results = [folder / str(at) for at in range(3 if seed % 3 else 2)], []
    for at, (run, out) in enumerate(zip(runs, folders, strict=False)):
        by = ["province", "size_class"] if at == 2 and seed % 3 == 2 else ()
        results.append(publish_with_source(run, out, released=folders[:at], by=by))
    results, shown = zip(*results, strict=True)
    return Chain(list(zip(runs, shown, folders, strict=False))), results
