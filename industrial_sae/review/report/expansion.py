"""Direct estimates of the districts' totals: from their own sampled units, with no model.

The variance takes provinces for strata. It claims no gain from finer ones, since so many of them
hold a single unit.
"""

import numpy as np
import polars as pl

from industrial_sae.estimation.data.design import NO_CHANCE, Design
from industrial_sae.estimation.data.sizes import Classes
from industrial_sae.estimation.errors.direct import Clusters, direct_variance
from industrial_sae.inputs.survey.design import read_design
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.review.residuals import observed_units
from industrial_sae.runs.record import RunRecord

STRATUM = ["province", "subclass"]
DIVISION = ["province", pl.col("subclass").str.head(2)]


def direct_estimates(run: RunRecord) -> pl.DataFrame:
    """A row for each ``variable`` and ``district``, over all activities.

    ``sampled`` counts the valid and the closed small units, whose weights allow for non-response.
    ``fixed`` is the part of ``total`` that is not
    expanded: large and atypical units as reported, and large non-respondents as predicted.
    ``total`` and ``variance`` are empty where a district has small units to estimate and no
    valid one; ``variance`` also where its whole province has only one.
    """
    employment, settings = pl.col("employment"), run.settings
    x = pl.when(employment == 0).then(settings.zero_employment).otherwise(employment)
    small = employment < settings.take_all_from
    frame = (
        run.inputs.directory.lazy()
        .group_by("province", "district", subclass="nace")
        .agg(units=small.sum().cast(pl.Int64), x=(x * small).sum())
        .with_columns(pl.col("province", "district", "subclass").cast(pl.String))
        .collect()
    )
    directory, sample = run.inputs.directory, run.inputs.sample
    design, selection = read_design(
        directory, sample, directory_rows(directory, sample["id"]), settings
    )
    return pl.concat(
        _one_variable(run, variable, frame, design, selection) for variable in run.variables
    )


def _one_variable(
    run: RunRecord, variable: str, frame: pl.DataFrame, design: Design, selection: Classes
) -> pl.DataFrame:
    units = observed_units(run, variable)
    x = model_employment(units["employment"].to_numpy(), run.settings)
    units = units.with_columns(x=x, small=pl.col("stratum") == "small")
    units = units.with_columns(
        atypical=pl.col("atypical") & ~pl.col("closed")
    )  # a zero like any other
    expanded = pl.col("small") & ~pl.col("atypical")
    valid, sample = units.filter(expanded), run.inputs.sample
    if design.source != "assumed":
        observed, serves = (
            sample["id"].is_in(rows["id"].implode()).to_numpy()
            for rows in (units, units.filter(~pl.col("atypical")))
        )
        valid = valid.join(sample.select("id", w=design.final_weights(observed, serves)), on="id")
    else:
        valid = valid.join(_post_stratified(frame, units.filter("small")), on=STRATUM)
    reported = units.group_by("district").agg(
        reported=pl.col("y").filter(~expanded).sum(), seen=pl.col("small").sum()
    )
    districts = frame.group_by("district", "province").agg(pl.col("units").sum())
    for part in (reported, _non_respondents(run, variable), _expansion(valid)):
        districts = districts.join(part, on="district", how="left")
    fixed = pl.col("reported").fill_null(0) + pl.col("imputed").fill_null(0)
    unsampled = pl.col("sampled").is_null()
    # No weighted sum stands for a district of which a part had no chance of selection.
    uncovered = (
        run.inputs.directory["district"].filter(selection == NO_CHANCE).unique().cast(pl.String)
    )
    districts = districts.with_columns(
        pl.when(~pl.col("district").is_in(uncovered.implode()) & (not design.uncovered.share)).then(
            pl.col("expanded", "variance")
        )
    )
    nothing_left = pl.when(unsampled & (pl.col("units") == pl.col("seen").fill_null(0))).then(0.0)
    return districts.select(
        pl.lit(variable).alias("variable"),
        "district",
        "province",
        pl.col("sampled").fill_null(0).cast(pl.Int64),
        total=fixed + pl.coalesce("expanded", nothing_left),
        variance=pl.coalesce("variance", nothing_left),
        fixed=fixed,
    ).sort("province", "district")


def _post_stratified(frame: pl.DataFrame, observed: pl.DataFrame) -> pl.DataFrame:
    """Employment over valid employment, by province and subclass.

    The employment of a stratum with no valid unit goes to the others of its division in the
    province, or failing those to all of the province's.
    """
    x, aside = pl.col("x"), pl.col("atypical")
    seen = observed.group_by(STRATUM).agg(valid=x.filter(~aside).sum(), aside=x.filter(aside).sum())
    strata = frame.group_by(STRATUM).agg(x.sum()).join(seen, on=STRATUM, how="left").fill_null(0)
    strata = strata.with_columns(x - pl.col("aside"))
    covered = pl.col("valid") > 0
    for group in (DIVISION, ["province"]):
        scale = x.sum().over(group) / (x * covered).sum().over(group)
        strata = strata.with_columns(
            x=pl.when(covered.any().over(group)).then(x * covered * scale).otherwise(x)
        )
    return strata.filter(covered).select(*STRATUM, w=x / pl.col("valid"))


def _non_respondents(run: RunRecord, variable: str) -> pl.DataFrame:
    cells = run.cells.filter(pl.col("large_units") > 0, variable=variable)
    return cells.group_by("district").agg(imputed=pl.col("large_predicted").sum())


def _expansion(valid: pl.DataFrame) -> pl.DataFrame:
    district, province = (
        valid[n].rank("dense").cast(int).to_numpy() - 1 for n in ("district", "province")
    )
    w, z = valid["w"].to_numpy(), (valid["w"] * valid["y"]).to_numpy()
    units = Clusters(province, np.where(w > 1 + 1e-9, 1 - 1 / w, 0))
    # Nothing can stand in for the spread of a province's only unit.
    centre = np.full(valid["district"].n_unique(), np.nan)
    variance = direct_variance(units, np.arange(len(z)), district, z, centre)
    sums = valid.group_by("district").agg(
        sampled=pl.len(), expanded=(pl.col("w") * pl.col("y")).sum()
    )
    return sums.sort("district").with_columns(variance=pl.Series(variance, nan_to_null=True))
