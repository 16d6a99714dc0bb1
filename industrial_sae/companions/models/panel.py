"""Read and check a panel of direct estimates, from a table or from yearly runs."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from industrial_sae.companions.columns import (
    as_text,
    key_names,
    lag_column,
    optional_numbers,
    read_keys,
    require_distinct,
    spelt_as,
)
from industrial_sae.companions.direct import correlations
from industrial_sae.companions.settings import AreaSettings
from industrial_sae.errors import Fault, InputError, counted, suggest
from industrial_sae.inputs.survey.coherence import small_weights_amiss
from industrial_sae.inputs.survey.stray_codes import note_codes
from industrial_sae.notes import Notes
from industrial_sae.reading.named_columns import note_unknown_names
from industrial_sae.reading.periods import period_key
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.keys import match_name
from industrial_sae.review.direct import DirectEstimator
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord, find_variable
from industrial_sae.runs.store.folder import in_order_of_time, opened
from industrial_sae.settings.base import LARGEST
from industrial_sae.survey.design import NO_CHANCE
from industrial_sae.survey.names import LARGE
from industrial_sae.survey.sums import Slots, Sums


def panel_from_runs(
    runs: Sequence[RunRecord], variable: str | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the runs' panel and its notes.

    The panel is as ``area direct`` writes one, with province and employment added.
    """
    if not runs:
        raise InputError(Fault("runs", "there are none", "Give the yearly runs."))
    ordered = list(map(opened, in_order_of_time(runs)))
    notes, name = Notes(), variable or runs[0].variables[0]
    if variable is None and len(runs[0].variables) > 1:
        notes.add("variable", name=name)
    districts, samples = zip(
        *(_one_run(run, find_variable(run, name), notes) for run in ordered), strict=True
    )
    panel = pl.concat(districts)
    if len(runs) > 1:
        periods = pl.Enum([str(run.settings.period) for run in ordered])
        units = pl.concat(samples).with_columns(pl.col("period").cast(periods), link="cluster")
        lags = as_text(correlations(units))
        panel = panel.join(lags, on=["area", "period"], how="left", maintain_order="left")
    return panel.sort("area", maintain_order=True), notes.table()


def _one_run(run: RunRecord, variable: str, notes: Notes) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return one run's rows of the panel, and its sampled units with their design."""
    period = str(run.settings.period)
    about = {"place": period, "variable": variable}
    direct, directory = DirectEstimator(run), run.inputs.directory
    if doubt := small_weights_amiss(directory, run.inputs.sample, run.settings):
        notes.add("weights", small=True, **doubt, **about)
    if share := direct.design.uncovered.share:
        notes.add("strata_left_out", share=share, **about)
    districts = (
        directory.group_by(pl.col("district", "province").cast(pl.String))
        .agg(pl.col("employment").sum().cast(pl.Float64), units=pl.len())
        .join(direct.districts(variable), on="district")
        .join(_predicted_part(run, variable), on="district")
        .rename({"district": "area"})
    )
    if lacking := key_names(districts.filter(pl.col("total").is_null()).sort("area"), ["area"]):
        notes.add("no_sample.in_run", names=lacking, **about)
    rows = districts.select(
        "area",
        "province",
        period=pl.lit(period),
        estimate=pl.col("total") + pl.col("without_a_chance"),
        variance=pl.col("variance") + pl.col("prediction_variance"),
        sampled="observed",
        employment="employment",
        is_census=pl.col("observed") == pl.col("units"),
    )
    # The correlations take one sampling fraction for a stratum, so like weights go together.
    stratum = pl.concat_str("stratum", "response_group", pl.col("weight") > 1, separator=" ")
    units = direct.answers(variable).select(
        "y", "weight", area="district", cluster="id", stratum=stratum, period=pl.lit(period)
    )
    return rows, units.with_columns(N=pl.sum("weight").over("stratum"))


def _predicted_part(run: RunRecord, variable: str) -> pl.DataFrame:
    """Return, by district, what the run's fit adds for the units that no answer stands for.

    That is the value of those that had no chance of selection, as in the run's ``weighted`` table,
    and the variance of those and of the silent large ones.
    """
    fitted = RunEstablishments(run)
    layout, no_chance = fitted.layout, fitted.units.selection == NO_CHANCE
    lacking = (no_chance | (fitted.units.stratum == LARGE)) & ~fitted.answered(variable)
    value = variance = np.zeros(len(layout.districts))
    if lacking.any():
        model, districts = fitted.model(variable), Sums(layout.cell_district[None], len(value))
        units, reference = model.units.take(lacking), model.reference
        slots = Slots(units.cell, np.arange(layout.cells), districts)
        value = slots.add_up(no_chance[lacking] * reference.predict(units))
        variance = reference.forecast(units, slots).mse
    return pl.DataFrame(
        {"district": layout.districts, "without_a_chance": value, "prediction_variance": variance}
    )


REQUIRED = ("area", "estimate", "variance")
SUM_SLACK = 1e-3
KEYS = ["area", "period"]


def covariate_names(settings: AreaSettings) -> list[str]:
    """List each covariate once, the plain ones before those whose logarithm is taken."""
    return list(dict.fromkeys([*settings.covariates, *settings.log_covariates]))


def read_panel(
    source: Source, auxiliary: "Source | None", settings: AreaSettings, findings: Findings
) -> pl.DataFrame:
    """Read and check the panel, and join the auxiliary table to it.

    The result has area, period, estimate, variance, province, sampled, and the covariates as x0, x1
    and so on. It also has the panel's correlations, and ``in_panel``, which is empty for the
    auxiliary's rows.
    """
    reader = Reader(source, "panel", REQUIRED, settings, findings)
    other = (
        None if auxiliary is None else Reader(auxiliary, "auxiliary", ["area"], settings, findings)
    )
    note_unknown_names([reader, other])
    names = covariate_names(settings)
    only_here = [name for name in names if other is None or not other.header(name)]
    reader.require(*REQUIRED, *only_here)
    lags = _lag_columns(reader, settings)
    reader.settle_decimal(["estimate", "variance", "sampled", *only_here, *lags])
    chosen = _rows_of_variable(reader, settings.variable)
    rows = _keys(reader).with_columns(
        estimate=(estimate := reader.numbers("estimate")),
        variance=(variance := reader.numbers("variance", largest=LARGEST**2)),
        sampled=optional_numbers(reader, "sampled"),
        in_panel=True,
    )
    for name in lags:
        rows = rows.with_columns(reader.numbers(name).alias(name))
        remedy = "Give a correlation, not a covariance or a percentage."
        reader.fault(name, chosen & (rows[name].abs() > 1), "is not between -1 and 1", remedy)
    reader.fault("variance", chosen & (variance < 0), "is negative", "Give the squared error.")
    reader.fault(
        "variance",
        chosen & estimate.is_not_null() & ~reader.cells("variance").filled,
        "is missing beside an estimate",
        "Give it (0 for a census), or empty the estimate to have the row predicted.",
        lambda position: f" for {rows['area'][position]}",
    )
    if settings.log:
        remedy = "The log scale needs positive estimates: empty these, or leave log off."
        reader.fault("estimate", chosen & (estimate <= 0), "is not above zero", remedy)
    require_distinct(reader, rows.select(KEYS), chosen)
    rows = rows.with_columns(_covariates(reader, only_here, settings, chosen)).filter(chosen)
    _note_sums(reader, rows)
    if reader.header("is_census"):
        rows = _without_false_censuses(reader, rows, reader.flags("is_census").filter(chosen))
    findings.raise_faults()
    if other is not None:
        rows = _with_auxiliary(
            rows, other, [name for name in names if name not in only_here], settings
        )
    periods = pl.Enum(sorted(rows["period"].drop_nulls().unique(), key=period_key))
    return rows.with_columns(pl.col("period").cast(periods)).sort(KEYS)


def _lag_columns(reader: Reader, settings: AreaSettings) -> list[str]:
    """List the panel's columns of correlations, except any that is named as a covariate."""
    if settings.sampling_errors == "independent" or not reader.header("period"):
        return []
    taken = {reader.header(name) for name in covariate_names(settings)}
    names = map(lag_column, range(1, reader.raw("period").n_unique()))
    return [name for name in names if reader.header(name) and reader.header(name) not in taken]


def _note_sums(reader: Reader, rows: pl.DataFrame) -> None:
    """Note a row that equals the sum of its period's others, since a total may go by any name."""
    estimate = pl.col("estimate")
    is_sum = (estimate.count() > 3) & (estimate.min() >= 0) & (estimate > 0)
    is_sum &= (2 * estimate - estimate.sum()).abs() <= SUM_SLACK * estimate
    if names := key_names(rows.filter(is_sum.over("period")), KEYS):
        reader.note("total_row", "estimate", names=names)


def _without_false_censuses(reader: Reader, rows: pl.DataFrame, census: pl.Series) -> pl.DataFrame:
    """Lend a typical variance to the rows that state none and are no census.

    A sample of equal values has a variance of 0, which the model would take for certainty.
    """
    variance, estimate = pl.col("variance"), pl.col("estimate")
    is_false = (variance <= (1e-9 * estimate) ** 2) & ~pl.lit(census)
    if not (names := key_names(rows.filter(is_false), KEYS)):
        return rows
    measured = (variance > 0) & ~is_false
    relative = (variance / estimate**2).filter(measured & (estimate != 0)).median()
    usual = pl.max_horizontal(variance.filter(measured).median(), relative * estimate**2)
    if rows.filter(measured).is_empty():
        remedy = "No other area has one to lend them. Give their variances."
        reader.refuse("is 0 for areas that are no census", remedy, "variance", names)
    reader.note("false_census", "variance", names=names)
    return rows.with_columns(variance=pl.when(is_false).then(usual).otherwise(variance))


def _rows_of_variable(reader: Reader, asked: str | None) -> pl.Series:
    """Mark the rows of the variable to fit, which are all if the table names no variable."""
    if not reader.header("variable"):
        return pl.repeat(True, len(reader.table.frame), eager=True)
    labels = reader.labels("variable")
    only = labels.names[0] if len(labels.names) == 1 else None
    if (name := match_name(asked, labels.names) if asked else only) is None:
        problem = f"has no variable '{asked}'" if asked else "holds several variables"
        remedy = f"Choose one with --variable. {suggest(asked or '', labels.names)}"
        raise InputError(Fault(reader.table.name, problem, remedy))
    return pl.Series(labels.where([label == name for label in labels.names]))


def _keys(reader: Reader) -> pl.DataFrame:
    """Read area, period and province as text, with nulls where the table has no such column."""
    keyed = as_text(read_keys(reader, *KEYS, "province"))
    blank = pl.repeat(None, len(reader.table.frame), dtype=pl.String, eager=True)
    return pl.DataFrame({n: keyed.get_column(n, default=blank) for n in (*KEYS, "province")})


def _covariates(
    reader: Reader, names: list[str], settings: AreaSettings, chosen: pl.Series | bool = True
) -> list[pl.Series]:
    columns = []
    for name in names:
        values = reader.numbers(name)
        note_codes(reader, name)
        remedy = "Every row needs its covariates: fill it in, or remove the row."
        reader.fault(name, ~reader.cells(name).filled & chosen, "is missing", remedy)
        if name in settings.log_covariates:
            remedy = "Its logarithm needs positive values."
            reader.fault(name, (values <= 0) & chosen, "is not above zero", remedy)
            values = values.log()
        columns.append(values.alias(f"x{covariate_names(settings).index(name)}"))
    return columns


def _with_auxiliary(
    rows: pl.DataFrame, reader: Reader, names: list[str], settings: AreaSettings
) -> pl.DataFrame:
    """Join the auxiliary table's covariates to the panel's rows.

    Its further areas and periods become rows to predict, if it has all their covariates.
    """
    reader.require("area")
    reader.settle_decimal(names)
    on = KEYS if reader.header("period") and rows["period"].count() else ["area"]
    other = spelt_as(reader, _keys(reader), rows).select(*on, "province")
    require_distinct(reader, other.select(on))
    other = other.with_columns(_covariates(reader, names, settings))
    if len(lacking := rows.join(other, on=on, how="anti").select(on).unique(maintain_order=True)):
        problem = f"has no row for {counted(len(lacking), ' and '.join(on), 'rows')} of the panel"
        records = [" in ".join(key) for key in lacking.rows()]
        remedy = "Add them, or check their spelling."
        reader.refuse(problem, remedy, records=records)
    reader.findings.raise_faults()
    if on != KEYS:
        other = other.join(rows.select("period").unique(), how="cross")
    complete = len(names) == len(covariate_names(settings))
    if further := other.join(rows, on=KEYS, how="anti", nulls_equal=True)["area"].to_list():
        kind = "auxiliary_rows" if complete else "auxiliary_rows.incomplete"
        reader.note(kind, "area", count=len(further), areas=sorted(set(further)))
    both = rows.join(
        other, on=KEYS, how="full" if complete else "left", coalesce=True, nulls_equal=True
    )
    return both.with_columns(province=pl.coalesce("province", "province_right")).drop(
        "province_right"
    )


def read_controls(
    source: Source, rows: pl.DataFrame, settings: AreaSettings, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of each row's control, and the controls' totals.

    A row with no control gets the position one past the end.
    """
    reader = Reader(source, "controls", ["total"], settings, findings)
    reader.require("total", *(["period"] if rows["period"].n_unique() > 1 else []))
    if reader.header("province") and rows["province"].has_nulls():
        problem = "gives totals by province, and not every row of the panel names its province"
        raise InputError(
            Fault(reader.table.name, problem, "Add the column 'province' to the panel.")
        )
    keys = spelt_as(reader, _keys(reader), rows).select("period", "province")
    chosen, totals = _rows_of_variable(reader, settings.variable), reader.numbers("total", True)
    require_distinct(reader, keys, chosen)
    on = [name for name in keys.columns if reader.header(name) and rows[name].count()]
    panel_keys, given = (
        f.select(pl.col(on).cast(pl.String), whole=pl.repeat(0, pl.len())) for f in (rows, keys)
    )
    given = given.with_row_index("control").filter(chosen)
    findings.raise_faults()
    if given.select(panel_keys.columns).is_duplicated().any():
        problem = "has several periods, and the panel has none"
        raise InputError(Fault(reader.table.name, problem, "Keep the panel's period alone."))
    control = panel_keys.join(given, on=panel_keys.columns, how="left", maintain_order="left")[
        "control"
    ]
    unused = chosen & ~pl.Series(np.isin(np.arange(len(keys)), control.drop_nulls()))
    reader.fault("total", unused, "has no area behind it", "Check its period and province.")
    findings.raise_faults()
    if count := control.null_count():
        reader.note("control_missing.panel", "total", count=count)
    return control.fill_null(len(keys)).to_numpy().astype(np.int64), totals.to_numpy()
