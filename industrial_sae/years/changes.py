"""Each total and ratio of two runs side by side, with its change and that change's errors."""

from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.diagnostics.estimation import OTHER_UNIT
from industrial_sae.display.text import figure
from industrial_sae.errors import listed
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS, ratio_parts
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.reading.periods import differ_in_length
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.numbers import unit_of
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.breakdowns import Breakdown
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.heirs import Shares
from industrial_sae.runs.names import names_of
from industrial_sae.runs.record import RunRecord, derived_anew, ratios_as_totals
from industrial_sae.runs.views import KEYS
from industrial_sae.settings.base import PREVIOUS
from industrial_sae.support.arrays import divide
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.names import ALL, NORMAL_95, ROUNDING
from industrial_sae.survey.sums import Groups, Slots
from industrial_sae.totals.change import Overlap, Period
from industrial_sae.totals.intervals import Figures
from industrial_sae.years.codes import (
    SHIFTED,
    SharedRows,
    break_reasons,
    match_codes,
    moved_share,
    scope_breaks,
)


class ComparedRun(NamedTuple):
    """A compared run holds its establishments, and how they add up to the shared rows."""

    fitted: RunEstablishments
    slots: Slots
    shares: tuple[Shares, sparse.csr_array]  # the units whose sector is in doubt, and their rows

    def of_sharing(self, values: Floats) -> tuple[Floats, Floats]:
        """Return what sharing those units adds to each row, and its error."""
        shares, inside = self.shares
        return (
            shares.effect(inside, values) if len(shares.row) else (np.zeros(inside.shape[0]),) * 2
        )

    @property
    def period(self) -> Period:
        """The run as the error of a change needs it: its slots, sampled units and strata."""
        return Period(self.slots, self.fitted.sampled, self.fitted.units.stratum)


def side_of(
    fitted: RunEstablishments, rows: SharedRows, which: str, is_modelled: bool = True
) -> ComparedRun:
    """Place a run's establishments in the shared rows, by the field of Coding named ``which``.

    A cell that today's codes split gets further slots. Sectors that the model does not know may
    differ in ways of their own.
    """
    cell, places = fitted.units.cell, rows.places(which)
    of_cell = np.empty(fitted.layout.cells, np.int64)
    of_cell[cell] = places
    split = np.flatnonzero(of_cell[cell] != places)
    (more_cells, more_places), position = np.unique(
        [cell[split], places[split]], axis=1, return_inverse=True
    )
    slot = cell.copy()
    slot[split] = len(of_cell) + position.ravel()
    cell_of_slot = np.append(np.arange(len(of_cell)), more_cells)
    of_slot = np.append(of_cell, more_places)
    groupings = [Groups(of_slot // rows.width**2, "plain")] * (not is_modelled)
    slots = Slots(slot, cell_of_slot, rows.sums(of_slot), groupings, slot[fitted.sampled])
    return ComparedRun(fitted, slots, rows.inside(which))


REDEFINED = "the definition changed"


def redefined(earlier: RunRecord, later: RunRecord) -> list[str]:
    """List the ratios and counts that have one name in both runs, and different definitions."""
    then, now = _definitions(earlier), _definitions(later)
    return sorted(name for name in then.keys() & now.keys() if then[name] != now[name])


def _definitions(run: RunRecord) -> dict[str, object]:
    """Return the definition of each variable, count and ratio, in a form that can be compared."""
    meaning: dict[str, object] = {name: fold(name) for name in run.variables}
    for name, comparison in comparisons(run.settings, run.variables).items():
        terms = {fold(column): weight for column, weight in comparison.weights.items()}
        meaning[name] = terms, comparison.constant, comparison.test
    for name, parts in ratio_parts(run.settings.ratios, run.variables).items():
        meaning[name] = [meaning.get(part, part) for part in parts]
    return meaning


def ratio_changes(rows: pl.DataFrame, top: pl.DataFrame, bottom: pl.DataFrame) -> pl.DataFrame:
    """Complete a ratio's rows in both runs from those of its numerator and denominator.

    Its errors in the two periods are taken to go together as far as those of both its parts do.
    """
    before, after = pl.col("earlier_robust_rmse"), pl.col("robust_rmse")
    shared = (before**2 + after**2 - pl.col("change_robust_rmse") ** 2) / (2 * before * after)
    for name, part in (("top", top), ("bottom", bottom)):
        of_part = part.select(
            *KEYS[1:],
            pl.col("earlier_total", "series_break").name.prefix(f"{name}_"),
            pl.when(before * after > 0).then(shared.clip(-1, 1)).alias(name),
        )
        rows = rows.join(of_part, on=KEYS[1:], how="left", maintain_order="left")
    correlation = pl.min_horizontal("top", "bottom").fill_null(0)
    # The parts are on today's codes, where those were asked for.
    earlier = (pl.col("top_earlier_total") / pl.col("bottom_earlier_total")).fill_nan(None)
    return rows.with_columns(
        earlier_total=pl.when(pl.col("earlier_total").is_not_null() & earlier.is_finite()).then(
            earlier
        ),
        change_robust_rmse=(before**2 + after**2 - 2 * correlation * before * after).clip(0).sqrt(),
        series_break=pl.coalesce("top_series_break", "bottom_series_break", "series_break"),
    )


Names = tuple[str | None, str | None]  # a variable's in each run
UNIT_CHANGED = "the unit changed"
SHOWN = ("total", "cv", "rmse", "robust_rmse", "lower", "upper")


class Changes(NamedTuple):
    """These are the changes between two runs, with the warnings on what is not alike.

    ``table`` has the later run's keys, by its sectors and for all activities.
    """

    table: pl.DataFrame
    warnings: list[str]
    is_revision: bool  # one run was recomputed from the other, or both from a third
    # By level, and for "variable": each earlier label, as the table has it.
    respelt: dict[str, dict[str, str]]


By = tuple[Breakdown, Breakdown] | None  # a grouping of each run's units, in the sectors' place


def changes(
    earlier: RunRecord,
    later: RunRecord,
    todays_codes: bool = False,
    by: By = None,
    only: Sequence[str] = (),
) -> Changes:
    """Return the change in every total that both runs have, or ``only`` in these variables'."""
    pair = _Pair(earlier, later, todays_codes, by)
    as_earlier = {now: then for then, now in pair.respelt["variable"].items()}
    names: list[Names] = [
        (EMPLOYMENT, EMPLOYMENT),
        *((as_earlier.get(n), n) for n in later.variables),
    ]
    names += [(then, None) for then in earlier.variables if then not in as_earlier.values()]
    names = [(then, now) for then, now in names if now in only] if only else names
    blocks, said = zip(*in_parallel(pair.block, names, pair.sides[1].fitted.is_large), strict=True)
    by_name = {now: rows for (_, now), rows in zip(names, blocks, strict=True) if now}
    table = pl.concat([*blocks, *(() if only else pair.ratio_blocks(by_name))])
    if other_meaning := redefined(earlier, later):
        is_other = pl.col("variable").is_in(other_meaning)
        table = table.with_columns(
            series_break=pl.when(is_other).then(pl.lit(REDEFINED)).otherwise("series_break")
        )
        said += (
            [f"The definition of {listed(other_meaning)} has changed, so no change is given."],
        )
    table = _with_tests(table, pair.is_revision)
    return Changes(table, [*pair.warnings, *chain(*said)], pair.is_revision, pair.respelt)


class _Pair:
    """A pair holds what all the variables of two runs have in common."""

    def __init__(self, earlier: RunRecord, later: RunRecord, todays_codes: bool, by: By) -> None:
        self.earlier, self.later = earlier, later
        codes = match_codes(earlier, later, by)
        rows = SharedRows(codes)
        self.keys, self.levels = rows.keys(), codes.levels
        share = moved_share(rows, earlier.inputs.directory[EMPLOYMENT].to_numpy())
        reasons, warnings = break_reasons(rows, share, todays_codes)
        out_of_scope, of_scope = scope_breaks(rows, [earlier, later])
        self.reasons = reasons.set(pl.Series(out_of_scope), "the scope changed")
        self.warnings = warnings + of_scope
        self.is_revision = bool(_lineage(earlier) & _lineage(later))
        if self.is_revision:  # a corrected directory is part of the revision
            self.reasons, self.warnings = reasons.clear(len(reasons)), []
        else:
            for run in (earlier, later):
                self.warnings += derived_anew(run, "the robust errors of its changes")
            periods = earlier.settings.period, later.settings.period
            if differ_in_length(*periods):
                self.reasons = pl.repeat("the periods differ in length", len(reasons), eager=True)
                self.warnings.append(
                    "{} and {} are periods of different lengths, so no change is given.".format(
                        *periods
                    )
                )
        self.names = names_of(earlier), names_of(later)
        on_today = (
            todays_codes
            and not self.is_revision
            and bool((share > 0).any() or codes.is_reclassified)
        )
        # The rows that each run does not store, and that are summed from its establishments.
        is_new = (self.keys["activity_level"] != ALL).to_numpy()
        is_shared = rows.inside("today")[1].sum(axis=1) * is_new > 0
        self.summed = (
            ((share > 0) | is_shared | (is_new & (self.levels[0] != self.levels[1]))) & on_today
            | (is_new & bool(by)),
            is_new & bool(by),
        )
        self.is_by_new_groups = bool(by) and not all(one.is_modelled for one in by or ())
        is_modelled = (
            [one.is_modelled for one in by]
            if by
            else [not (on_today and codes.is_reclassified), True]
        )
        # Models with other districts or activities share less of their error, most of all there.
        self.alike = np.maximum(
            1 - 2 * share - np.mean(rows.places("today") != rows.places("earlier")), 0
        )
        self.sides = (
            side_of(
                RunEstablishments(earlier), rows, "today" if on_today else "earlier", is_modelled[0]
            ),
            side_of(RunEstablishments(later), rows, "later", is_modelled[1]),
        )
        self.overlap = Overlap(self.sides[0].period, self.sides[1].period, *codes.pairs)
        matched = zip(match_names(later.variables, earlier.variables), later.variables, strict=True)
        self.respelt = {
            codes.levels[0]: codes.sector.respelt,
            "district": codes.district.respelt,
            "province": codes.province.respelt,
            "variable": {then: now for then, now in matched if then},
        }

    def block(self, names: Names) -> tuple[pl.DataFrame, list[str]]:
        """Return one variable's rows with both runs' figures, and its warnings."""
        first, name = names
        keys, reasons, said = self.keys, self.reasons, list[str]()
        then = _stored(self.earlier, first, keys, self.levels[0], self.respelt)
        now = _stored(self.later, name, keys, self.levels[1], {})
        error = np.full(len(keys), np.nan)
        then, of_then = _summed(then, self.sides[0], first, self.summed[0])
        now, of_now = _summed(now, self.sides[1], name, self.summed[1])
        is_estimated = first in self.earlier.variables and name in self.later.variables
        if first and name and is_estimated and not self.is_revision:
            is_alike = _covariates(self.earlier, first) == _covariates(self.later, name)
            if not is_alike:
                said.append(
                    f"The runs predict {name} from different covariates,"
                    " which may show as a change."
                )
            change = (now["total"] - then["total"]).to_numpy() - of_now[0] + of_then[0]
            error, growth = self._error(first, name, change, self.alike * is_alike)
            error = np.hypot(error, np.hypot(of_then[1], of_now[1]))
            if name not in self.later.settings.counts and (units := self._other_units(first, name)):
                said.append(
                    f"{name} was in {units[0]} and is in {units[1]}, so no change is given. If"
                    " these"
                    " are one unit, write it alike in both runs' labels."
                )
                reasons = pl.repeat(UNIT_CHANGED, len(keys), eager=True)
            elif not 1 / OTHER_UNIT < growth < OTHER_UNIT:
                said.append(
                    f"The answers on {name} are {figure(growth, 3)} times the earlier ones, as if"
                    " in another unit, so no change is given."
                )
                reasons = pl.repeat(UNIT_CHANGED, len(keys), eager=True)
        both = keys.with_columns(
            _of_area(now["province"].fill_null(then["province"]), keys),
            *then.select(pl.col(SHOWN).name.prefix("earlier_")),
            *now.select(SHOWN),
            variable=pl.lit(name or first),
            change_robust_rmse=pl.Series(error, nan_to_null=True),
            series_break=reasons,
        )
        in_either = pl.col("total").is_not_null() | pl.col("earlier_total").is_not_null()
        return both.filter(in_either), said

    def ratio_blocks(self, blocks: dict[str, pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Yield the rows of each of the later run's ratios.

        ``blocks`` are those of its variables.
        """
        for name, parts in ratio_parts(self.later.settings.ratios, self.later.variables).items():
            rows, _ = self.block((name if name in self.earlier.settings.ratios else None, name))
            if self.is_by_new_groups:  # whatever the runs store under such labels is not theirs
                rows = rows.filter(activity_level=ALL)
            top, bottom = (blocks[n] if n in blocks else self.block((n, n))[0] for n in parts)
            changed = ratio_changes(_with_new_rows(rows, top, bottom, name), top, bottom).select(
                rows.columns
            )
            yield changed.with_columns(pl.when(not self.is_revision).then("change_robust_rmse"))

    def _other_units(self, first: str, name: str) -> tuple[str, str] | None:
        """Return a variable's unit in each run if the two differ, and else None.

        The labels say what the units are, or else the samples' own columns do.
        """
        labelled = [
            names.given.get((VARIABLE, variable, "unit")) or names.unit(variable)
            for names, variable in zip(self.names, (first, name), strict=True)
        ]
        stated = [
            run.inputs.sources.get("sample", {}).get("unit") for run in (self.earlier, self.later)
        ]
        for then, now in (labelled, stated):
            if then and now:
                return (then, now) if unit_of(then) != unit_of(now) else None
        return None

    def _error(self, first: str, name: str, change: Floats, alike: Floats) -> tuple[Floats, float]:
        """Return the robust error of each row's change, and the median growth of the answers."""
        then, now = (
            side.fitted.model(variable).level(side.slots)
            for side, variable in zip(self.sides, (first, name), strict=True)
        )
        is_linked = self.later.inputs.sources.get(PREVIOUS, {}).get("id") in _lineage(self.earlier)
        return self.overlap.error(then, now, change, is_linked, alike), self.overlap.growth(
            then, now
        )


def _covariates(run: RunRecord, variable: str) -> set[str]:
    return set(run.size_measures.filter(variable=variable)["covariate"].drop_nulls())


def _lineage(run: RunRecord) -> set[str]:
    """Return the ids of the run and of those that it was recomputed from."""
    return {run.provenance["id"], *(step["parent"] for step in run.provenance["history"])}


def _stored(
    run: RunRecord,
    variable: str | None,
    keys: pl.DataFrame,
    level: str,
    respelt: dict[str, dict[str, str]],
) -> pl.DataFrame:
    """Return the run's stored figures for each row, which are empty where it has none."""
    is_exact = variable in (EMPLOYMENT, UNITS) and variable not in (
        *run.variables,
        *run.settings.ratios,
    )
    table = ratios_as_totals(run) if variable in run.settings.ratios else run.estimates
    rows = table.filter(
        pl.col("activity_level").is_in([level, ALL]),
        variable=run.variables[0] if is_exact else variable or "",
    )
    if variable and is_exact:
        rows = rows.with_columns(pl.col(SHOWN[1:]) * None, total=pl.col(variable).cast(pl.Float64))
    rows = in_later_labels(rows, respelt).with_columns(whole=pl.col("activity_level") == ALL)
    on = ["whole", *KEYS[2:]]
    return (
        keys.with_columns(whole=pl.col("activity_level") == ALL)
        .join(rows, on=on, how="left", maintain_order="left")
        .select("province", *SHOWN)
    )


def in_later_labels(
    rows: pl.DataFrame,
    respelt: dict[str, dict[str, str]],
    axes: Sequence[str] = ("activity", "area"),
) -> pl.DataFrame:
    """Return an earlier run's rows, with their labels spelt as the later run spells them."""
    rows = rows.with_columns(pl.col("variable").replace(respelt.get("variable", {})))
    for axis, (level, names) in product(axes, respelt.items()):
        is_at_level = pl.col(f"{axis}_level") == level
        rows = rows.with_columns(
            pl.when(is_at_level).then(pl.col(axis).replace(names)).otherwise(axis)
        )
    if "province" in rows and "province" not in axes:
        rows = rows.with_columns(pl.col("province").replace(respelt.get("province", {})))
    return rows


def _of_area(province: pl.Series, keys: pl.DataFrame) -> pl.Series:
    """Give each row its area's province, which a row that no run stores lacks."""
    return keys.with_columns(province).select(pl.col("province").max().over(KEYS[3:])).to_series()


def _summed(
    stored: pl.DataFrame, side: ComparedRun, variable: str | None, chosen: Flags
) -> tuple[pl.DataFrame, Floats]:
    """Sum the chosen rows again from the establishments. It also gives ``of_sharing``."""
    run, slots = side.fitted.run, side.slots
    if not variable or not chosen.any() or variable in run.settings.ratios:
        return stored, np.zeros((2, len(stored)))
    ones = np.ones(len(slots.of_entry))
    if variable in run.variables:
        model, values = side.fitted.model(variable), side.fitted.calibrated([variable])[variable]
        figures = model.figures(slots.add_up(values), slots)
        gap = figures.estimate - slots.add_up(model.values())
        rmse = (
            figures.robust_rmse if model.has_one_error else np.sqrt(model.own_mse(slots) + gap**2)
        )
    else:
        values = run.inputs.directory[EMPLOYMENT].to_numpy() if variable == EMPLOYMENT else ones
        figures, rmse = Figures.exact(slots.add_up(values)), np.full(len(stored), np.nan)
    shift, error = side.of_sharing(values)
    figures, rmse = figures.shifted(shift, error), np.hypot(rmse, error)
    robust = np.where(np.isnan(rmse), np.nan, figures.columns[1:4])
    new = np.array(
        [figures.estimate, divide(rmse, np.abs(figures.estimate), np.nan), rmse, *robust]
    )
    new[:, slots.add_up(ones) + side.shares[1].sum(axis=1) == 0] = np.nan
    return stored.with_columns(
        pl.Series(name, column, nan_to_null=True).zip_with(pl.Series(chosen), stored[name])
        for name, column in zip(SHOWN, new, strict=True)
    ), np.array([shift, error])


def _with_new_rows(
    rows: pl.DataFrame, top: pl.DataFrame, bottom: pl.DataFrame, name: str
) -> pl.DataFrame:
    """Add a ratio's rows that no run stores, as the ratio of its parts and without an error."""
    new = top.join(rows, on=KEYS[1:], how="anti", maintain_order="left")
    new = new.join(bottom, on=KEYS[1:], maintain_order="left").select(
        *KEYS[1:],
        "province",
        *(
            pl.when(pl.col(f"{n}_right") != 0).then(pl.col(n) / pl.col(f"{n}_right"))
            for n in ("earlier_total", "total")
        ),
        variable=pl.lit(name),
    )
    return pl.concat([rows, new], how="diagonal")


def _with_tests(table: pl.DataFrame, is_revision: bool) -> pl.DataFrame:
    """Add each row's change, its error for independent runs, and the tests of significance."""
    is_shown = pl.col("series_break").fill_null(SHIFTED) == SHIFTED
    table = table.with_columns(
        change=pl.when(is_shown).then(pl.col("total") - pl.col("earlier_total")),
        change_pct=pl.when(is_shown).then(percent_change(pl.col("earlier_total"), pl.col("total"))),
        change_rmse=(pl.col("rmse") ** 2 + pl.col("earlier_rmse") ** 2).sqrt(),
    )
    # Sums of the same figures in another order differ in their last digits.
    size = pl.col("change").abs() - ROUNDING * pl.col("total").abs()
    size = pl.when(pl.col("series_break").is_null() & (not is_revision)).then(size)
    return table.with_columns(
        exceeds_error=size > pl.col("change_rmse"),
        significant=size > NORMAL_95 * pl.col("change_rmse"),
        robustly_significant=size > NORMAL_95 * pl.col("change_robust_rmse"),
    )


def percent_change(before: pl.Expr, after: pl.Expr) -> pl.Expr:
    """Return the change in percent of the earlier figure's size, so a smaller loss is a rise.

    It is empty from zero, and across a change of sign.
    """
    comparable = (before != 0) & (before.sign() * after.sign() >= 0)
    return pl.when(comparable).then(100 * (after - before) / before.abs())
