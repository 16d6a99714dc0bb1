"""A brute-force attacker of a whole chain of releases, who shares no code with the product.

The unknowns are how far each establishment's value is from the true one. An establishment whose
data did not change has one unknown for all releases, so the attacker knows who changed. They also
know how the model and the calibration moved every value, but for what a given control takes back
when an answer changes. The constraints are the public files' rounded totals.
"""

import numpy as np
import polars as pl
from scipy.optimize import linprog

import industrial_sae as sae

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


class Chain:
    def __init__(self, releases):
        """Each release is a run and the folder that was published from it."""
        self.column, self.base, self.versions, self.tables = {}, {}, [], []
        for run, folder in releases:
            self.versions.append(self.units_of(run, is_first=run is releases[0][0]))
            table = pl.read_csv(folder / "tables.csv", infer_schema=False).filter(variable="sales")
            self.tables.append(table.cast({"total": float, "rounded_to": float}))
        self.owner = np.full(len(self.column), "", object)
        self.floor = np.array([-max(self.base.get(key, np.inf), 0) for key in self.column])
        sums, misses, slack = [], [], []
        for units, table in zip(self.versions, self.tables, strict=True):
            self.owner[units["column"].to_numpy()] = units["enterprise"].to_numpy()
            for row in (
                table.drop_nulls("total")
                .filter(pl.col("flag").ne_missing("not_revised"))
                .to_dicts()
            ):
                own = inside(units, row)
                sums.append(
                    self.sum_of(own) + np.bincount(own["control"], own["share"], len(self.column))
                )
                misses.append(row["total"] - own["value"].sum())
                slack.append(row["rounded_to"] / 2 + 1e-7 * abs(row["total"]))
        self.sums, self.misses, self.slack = np.array(sums), np.array(misses), np.array(slack)
        self.misfit = np.abs(self.misses) > self.slack

    def units_of(self, run, is_first):
        """Each open establishment's unknown and its factor; and its control's, with its share of
        that.
        """
        sample, scales = run.inputs.sample, run.settings.calibration == "ratio"
        closed = pl.col("closed") if "closed" in sample else False
        controls = run.calibration.select("province", "factor", "source", division="sector")
        units = (
            run.inputs.directory.cast(dict.fromkeys(("nace", "province", "district"), str))
            .hstack(run.unit_values().select(value="sales"))
            .with_columns(division=pl.col("nace").str.head(2))
            .join(sample.select("id", answer="sales", closed=closed), on="id", how="left")
            .join(
                controls.cast(dict.fromkeys(("division", "province"), str)),
                on=["division", "province"],
                how="left",
            )
            .filter(~pl.col("closed").fill_null(False))
            .sort("id")
        )
        is_census = pl.col("answer").is_not_null().all().over("division", "province")
        takes = (is_census | pl.col("answer").is_null() | scales) & (pl.col("source") == "given")
        taken = (pl.col("value").abs() * takes).fill_null(0) * (not is_first)
        units = units.with_columns(
            factor=pl.when(is_census | scales).then("factor").fill_null(1),
            share=(taken / taken.sum().over("division", "province")).fill_nan(0),
        )
        for unit, answer, value, factor in units["id", "answer", "value", "factor"].rows():
            self.base.setdefault((unit, answer), value / factor)
        keys = (
            units["id", "answer"].rows(),
            [(run.provenance["id"], *own) for own in units["division", "province"].rows()],
        )
        column, control = (
            [self.column.setdefault(key, len(self.column)) for key in own] for own in keys
        )
        return units.with_columns(column=pl.Series(column), control=pl.Series(control))

    def sum_of(self, units):
        return np.bincount(units["column"], units["factor"], len(self.column))

    def is_in_doubt(self, question, attacker=None, known=()):
        bounds = np.column_stack([self.floor, np.full(len(self.floor), 1e7)]).clip(-1e7, None)
        bounds[self.owner == attacker] = bounds[list(known)] = 0
        true = -question[question != 0] @ self.floor[question != 0]
        limits = np.concatenate([self.slack + self.misses, self.slack - self.misses])
        for way in (1, -1):
            end = linprog(
                -way * question, np.vstack([self.sums, -self.sums]), limits, bounds=bounds
            )
            assert end.success
            if -end.fun < 0.099 * abs(true):
                return False
        return True

    def firms_given_away(self):
        """Each largest firm of a sensitive cell that an outsider or the second firm can place."""
        found, asked = [], set()
        for at, (units, table) in enumerate(zip(self.versions, self.tables, strict=True)):
            for row in table.filter(flag="confidential").to_dicts():
                own = inside(units, row)
                firms = (
                    own.group_by("enterprise")
                    .agg(pl.col("value").sum())
                    .sort("value", descending=True)
                )
                if (
                    not len(firms)
                    or firms["value"][2:].sum() >= 0.1 * firms["value"][0]
                    or (own["value"] < 0).any()
                ):
                    continue
                largest = own.filter(enterprise=firms["enterprise"][0])
                attacker = firms["enterprise"][1] if len(firms) > 1 else None
                if (key := (*largest["column"], attacker)) not in asked:
                    asked.add(key)
                    if not self.is_in_doubt(self.sum_of(largest), attacker):
                        found.append((at, firms["enterprise"][0]))
        return found

    def changes_given_away(self):
        """Each correction, late answer, closure or move that follows from the releases."""
        found = []
        for at in range(1, len(self.versions)):
            then, now = (
                own.select("id", "column", "value", "answer", "district", "enterprise")
                for own in self.versions[at - 1 : at + 1]
            )
            for row in then.join(now, on="id", how="left", suffix="_now").to_dicts():
                question, known = np.zeros(len(self.column)), []
                if row["column_now"] is None or row["district"] != row["district_now"]:
                    question[row["column"]] = row["answer"] is not None
                elif row["answer"] != row["answer_now"] and row["answer"] is None:
                    question[row["column_now"]], known = 1, [row["column"]]
                elif row["answer"] != row["answer_now"]:
                    question[[row["column"], row["column_now"]]] = -1, 1
                if question.any() and not self.is_in_doubt(question, known=known):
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
        results.append(sae.publish(run, out, released=folders[:at], by=by))
    return Chain(list(zip(runs, folders, strict=False))), results
