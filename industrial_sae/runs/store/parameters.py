"""A variable's fit as rows of the run's table of parameters. docs/stored-runs.md describes it.

What a folder calls each record and field is written down here, apart from what the code calls it.
The stored names and the records' arithmetic stay for good; the code's names may change freely.
"""

import polars as pl

from industrial_sae.eustat.prasad_rao import Coefficients, DistrictEffects, EustatPredictor
from industrial_sae.models.across_activities import Overridden
from industrial_sae.models.credibility.model import CredibilityModel
from industrial_sae.models.credibility.uncertainty import (
    Doubted,
    ParetoTail,
    PartModel,
    StratumModel,
)
from industrial_sae.models.legacy.pooled import PooledModel, PooledPart, WithoutBias
from industrial_sae.models.logistic.model import LogisticModel, TwoPartModel
from industrial_sae.runs.store.packing import Record, packed, unpacked
from industrial_sae.support.types import Floats
from industrial_sae.survey.hierarchies import NodeErrors
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.link import CarryForwardState, Link, Linked, LinkedReference
from industrial_sae.survey.predictor import Residuals
from industrial_sae.survey.sizes import Measure, Term
from industrial_sae.totals.exact_controls import ExactControls
from industrial_sae.totals.unit_values import KeptFit

# The stored name, the class, and the stored names of its fields in the class's order.
RECORDS = (
    Record("Fit", KeptFit, "measure chosen reference handover exact"),
    Record("ExactControls", ExactControls, "control is_exact variance shift giant sign"),
    Record("Handover", CarryForwardState, "usual_of_sampled known_row known_share"),
    Record("Measure", Measure, "terms usual low"),
    Record("Term", Term, "covariate kind coefficient"),
    Record("Overridden", Overridden, "model own_fits takes_own_fit unbiased"),
    Record(
        "Link",
        Link,
        "sign prediction_weight growth level answer_weight known_row carried doubt factor",
    ),
    Record("Linked", Linked, "model link rate"),
    Record("LinkedReference", LinkedReference, "model link rate"),
    Record(
        "SubclassModels",
        EustatPredictor,
        "layout fits fit_of districts is_projective adds_as_independent",
    ),
    Record("Coefficients", Coefficients, "level centre slope var_level var_slope sv se h"),
    Record("DistrictEffects", DistrictEffects, "cell effect c x_mean"),
    Record("PooledModel", PooledModel, "layout parts dispersion bias of_large"),
    Record("PooledPart", PooledPart, "sign size by_cell rate_errors area_errors precision"),
    Record("WithoutBias", WithoutBias, "model"),
    Record("NodeErrors", NodeErrors, "credibility variance"),
    Record("CredibilityModel", CredibilityModel, "layout strata doubted"),
    Record(
        "StratumModel",
        StratumModel,
        "stratum parts dispersion by_division level level_variance opposed widening estimated"
        " extrapolation residuals weighted_scale prior",
    ),
    Record("PartModel", PartModel, "sign size rate area rate_errors area_errors precision tail"),
    Record("ParetoTail", ParetoTail, "share scale tail_index unseen"),
    Record("Doubted", Doubted, "row more"),
    Record("Residuals", Residuals, "members standardised weight"),
    Record("ChanceModel", LogisticModel, "layout chance errors"),
    Record("TwoPartModel", TwoPartModel, "chances amounts"),
)


def fit_table(variable: str, fit: KeptFit, layout: Layout, rate: Floats | None) -> pl.DataFrame:
    """Write one variable's fit as rows of the table of parameters.

    The layout and the earlier rates follow from the inputs, so they are only named.
    """
    return packed(variable, fit, RECORDS, {"layout": layout, "earlier rates": rate})


def read_fit(
    parameters: pl.DataFrame, variable: str, layout: Layout, rate: Floats | None
) -> KeptFit:
    """Read back one variable's fit from the rows that ``fit_table`` wrote."""
    return unpacked(parameters, variable, RECORDS, {"layout": layout, "earlier rates": rate})
