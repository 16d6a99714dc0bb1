"""Gather the figures that explain one subclass, from a run's stored tables."""

import polars as pl

from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.survey.status import largest_small, model_employment
from industrial_sae.review.audit.shares import CONTROL, calibration_shares, relative_shares
from industrial_sae.review.explain.models import term_name
from industrial_sae.review.explain.wording import Explanation
from industrial_sae.review.residuals import (
    district_means,
    fit_residuals,
    has_chances,
    observed_units,
    pool_of,
    sizes_of,
)
from industrial_sae.runs.record import (
    RunRecord,
    find_subclass,
    find_variable,
    keeps_its_fit,
    measure_of,
)
from industrial_sae.runs.store.packing import read_chances, read_places
from industrial_sae.runs.views import ACROSS, under_provinces, with_factors
from industrial_sae.support.frames import named
from industrial_sae.survey.design import CERTAIN
from industrial_sae.survey.names import ALL, STRATA
from industrial_sae.survey.sizes import class_names, with_certain

LARGEST_RESIDUALS = 5


def explain(run: RunRecord, code: str, variable: str | None) -> Explanation:
    """Gather the units, fits, cells and notes behind one variable of one subclass."""
    subclass = find_subclass(run, code)
    variable = find_variable(run, variable or run.variables[0])
    marked = observed_units(run, variable)
    units = marked.drop("is_marked")
    fits = run.fits.filter(variable=variable, subclass=subclass)
    rows = run.estimates.filter(activity_level="subclass", activity=subclass)
    sector = run.inputs.sectors.filter(nace=subclass)[run.calibrate_by].item()

    small = fits.filter(stratum="small").to_dicts()
    members = pool_of(units, "small", small[0]["fitted_on"]) if small else units.clear()
    kept = units
    if run.settings.for_variable(variable).prediction == "projective":
        kept = units.filter(pl.col("atypical") | (pl.col("stratum") == "large"))
    left = _units_to_predict(run, variable, subclass, kept["id"])
    pooled = left.join(fits.filter(pl.col("model").is_in(ACROSS)), on="stratum", how="semi")
    if run.settings.traits.honours_design and keeps_its_fit(run):
        pooled = _with_certain_units(run, pooled)
    cells = run.cells.filter(variable=variable, subclass=subclass)
    shares = calibration_shares(run, variable, sector)
    size = pl.col("small_employment") + pl.col("large_employment")
    wholes = shares.select(
        "subclass",
        area="district",
        area_level=pl.lit("district"),
        sector_predicted=pl.col("predicted").sum().over("province"),
        sector_x=size.sum().over("province"),
        sector_observed=pl.col("kept").abs().sum().over("province"),
    )
    shares, wholes = shares.filter(subclass=subclass), wholes.filter(subclass=subclass)
    details = (
        cells.drop("variable", "subclass", "observed", "large_predicted", "balancing", "carried")
        .join(district_means(members), on="district", how="left")
        .join(
            shares.select(
                "district", "weight", "cell_weights", "district_weight", "district_weights"
            ),
            on="district",
        )
        .with_columns(area_level=pl.lit("district"))
        .rename({"district": "area"})
    )
    terms = run.error_terms.filter(variable=variable, activity_level="subclass", activity=subclass)
    areas = rows.filter(variable=variable).join(
        pl.concat(
            [details, terms.select("area_level", "area", "g1", "g2", "g3", "g4")], how="diagonal"
        ),
        on=["area_level", "area"],
    )
    late = ["reference_lower", "reference_upper"]  # new columns go to the right
    wholes = wholes.drop("subclass").join(
        cells.select("large_predicted", "balancing", "carried", area="district"), on="area"
    )
    areas = areas.with_columns(shift=pl.col("total") - pl.col("model_total"))
    areas = areas.select(pl.exclude(late), *late).join(
        wholes, on=["area_level", "area"], how="left"
    )
    provinces = areas["province"].drop_nulls().to_list()
    return Explanation(
        subclass=subclass,
        variable=variable,
        sector=sector,
        settings=run.settings.for_variable(variable),
        levels=_levels_tried(units, fits, subclass),
        fits=fits,
        factors=_subclass_factors(run, variable, subclass),
        steps=_pooled_steps(run, variable, pooled) if len(pooled) else pl.DataFrame(),
        size_measure=run.size_measures.filter(variable=variable),
        links=run.links.filter(variable=variable),
        units=left.drop("class"),
        areas=under_provinces(areas),
        calibration=run.calibration.filter(
            pl.col("province").is_in(provinces), variable=variable, sector=sector
        ),
        atypical=units.filter(marked["is_marked"], subclass=subclass),
        residuals=fit_residuals(run, variable, units, fits)
        .drop("own")
        .sort(pl.col("residual").abs(), "id", descending=[True, False])
        .unique("id", keep="first", maintain_order=True)
        .head(LARGEST_RESIDUALS),
        variables=rows.drop(late)
        .filter(area_level="region")
        .join(
            run.fits.filter(subclass=subclass, stratum="small").select(
                "variable", "model", "fitted_on"
            ),
            on="variable",
            how="left",
            maintain_order="left",
        ),
        _weights=_relative_weights(run, variable, subclass),
        notes=run.notes.filter(
            pl.col("variable").fill_null(variable) == variable, subclass=subclass
        ),
    )


def _levels_tried(units: pl.DataFrame, fits: pl.DataFrame, subclass: str) -> pl.DataFrame:
    """Count the valid units at each activity level, from the subclass up to the one fitted on."""
    chain = [*(subclass[:digits] for digits in range(len(subclass), 1, -1)), ALL]
    rows = [
        (stratum, code, len(pool_of(units, pool, code)), code == used)
        for stratum, pool, used in fits.select("stratum", "pool", "fitted_on").rows()
        for code in chain[: chain.index(used) + 1]
    ]
    schema = {"stratum": pl.String, "code": pl.String, "units": pl.Int64, "used": pl.Boolean}
    return pl.DataFrame(rows, schema, orient="row")


def _units_to_predict(
    run: RunRecord, variable: str, subclass: str, kept: pl.Series
) -> pl.DataFrame:
    """List the subclass's units to predict, with their size ``x``, the largest first.

    Under a size measure, each also has the amounts that the measure's terms multiply.
    """
    directory, covariates = run.inputs.directory, run.inputs.covariates
    row = ((directory["nace"] == subclass) & ~directory["id"].is_in(kept.implode())).arg_true()
    employment, unit_covariates = (
        directory["employment"][row],
        None if covariates is None else covariates[row],
    )
    x = model_employment(employment.to_numpy(), run.settings)
    measure = measure_of(run, variable)
    large = employment.to_numpy() >= run.settings.take_all_from
    arrays = covariate_arrays(unit_covariates, x, large)
    chance = read_chances(run.parameters, variable) if has_chances(run, variable) else None
    return (
        directory[row]
        .select("id", pl.col("district").cast(pl.String), subclass=pl.lit(subclass))
        .with_columns([] if chance is None else pl.Series("chance", chance[row], pl.Float64))
        .with_columns(stratum=named(STRATA, large.astype(int)))
        .hstack(sizes_of(run, variable, employment, unit_covariates))
        .with_columns(
            pl.Series(term_name(term), measure.column(term, x, arrays)) for term in measure.terms
        )
        .sort("x", "id", descending=[True, False])
    )


def _with_certain_units(run: RunRecord, units: pl.DataFrame) -> pl.DataFrame:
    """Move the silent small units that were taken with certainty to the large units' model."""
    directory = run.inputs.directory
    certain = directory["id"].filter(read_places(run.parameters).selection == CERTAIN)
    is_certain = units["id"].is_in(certain.implode())
    size = with_certain(units["class"].to_numpy(), is_certain.to_numpy())
    names = class_names(largest_small(directory["employment"].to_numpy(), run.settings))
    return units.with_columns(
        pl.Series("class", size),
        size=named(names, size),
        stratum=units["stratum"].set(is_certain, "large"),
    )


def _pooled_steps(run: RunRecord, variable: str, units: pl.DataFrame) -> pl.DataFrame:
    """Return the size to predict and its factors, by stratum, part, district and size class."""
    left = units.group_by("subclass", "district", "size", "stratum", "class").agg(
        (pl.col("x") * (pl.col("chance") if "chance" in units else 1)).sum()
    )
    steps = with_factors(run.factors.filter(variable=variable), left)
    steps = steps.with_columns(s=pl.col("s") * pl.col("allowance"))
    steps = steps.group_by("subclass", "district", "size", "part", "stratum").agg(
        pl.col("x").sum(), pl.first("s", "rate", "u", "allowance"), pl.min("class")
    )
    order = ["subclass", "district", "size", "x", "part", "s", "rate", "u", "stratum", "allowance"]
    return steps.sort("stratum", "part", "class", "district").select(order)


def _subclass_factors(run: RunRecord, variable: str, subclass: str) -> pl.DataFrame:
    """Return the rates above a subclass, and the area factors above its cells."""
    activity = pl.col("activity")
    above = pl.lit(subclass).str.starts_with(activity) & (pl.col("level") != "subclass")
    return run.factors.filter(
        (activity.is_null() | activity.is_in(["all", subclass]) | above),
        pl.col("factor").is_in(["term", "rate", "area", "borrowed"]),
        variable=variable,
    )


def _relative_weights(run: RunRecord, variable: str, subclass: str) -> pl.DataFrame:
    if run.settings.calibration != "relative" or run.calibration.is_empty():
        return pl.DataFrame()
    cells = relative_shares(run, variable).with_columns(weights=pl.sum("weight").over(CONTROL))
    figures = "part", "sectors", "district_size", "sector_size", "weight", "weights"
    return cells.filter(subclass=subclass).select(*figures, area="district")
