"""A variable's fit as rows of the run's table of parameters. docs/stored-runs.md describes it."""

import polars as pl

from industrial_sae.eustat.prasad_rao import Coefficients, DistrictEffects, SubclassModels
from industrial_sae.models.across_activities import Overridden
from industrial_sae.models.credibility.model import CredibilityModel
from industrial_sae.models.credibility.uncertainty import (
    Doubted,
    ParetoTail,
    PartModel,
    StratumModel,
)
from industrial_sae.models.legacy.pooled import PooledModel, PooledPart, WithoutBias
from industrial_sae.models.logistic.model import ChanceModel, TwoPartModel
from industrial_sae.runs.store.packing import packed, unpacked
from industrial_sae.support.types import Floats
from industrial_sae.survey.hierarchies import NodeErrors
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.link import Handover, Link, Linked, LinkedReference
from industrial_sae.survey.measure import Measure, Term
from industrial_sae.survey.predictor import Residuals
from industrial_sae.totals.unit_values import Fit

# Part of the stored format: these keep their names, their fields and their arithmetic for good.
RECORDS = (
    *(Fit, Handover, Measure, Term, Overridden, Link, Linked, LinkedReference),
    *(SubclassModels, Coefficients, DistrictEffects),
    *(PooledModel, PooledPart, WithoutBias, NodeErrors),
    *(CredibilityModel, StratumModel, PartModel, ParetoTail, Doubted, Residuals),
    *(ChanceModel, TwoPartModel),
)


def fit_table(variable: str, fit: Fit, layout: Layout, rate: Floats | None) -> pl.DataFrame:
    """One variable's fit as rows. Layout and rates follow from the inputs, so are only named."""
    return packed(variable, fit, RECORDS, {"layout": layout, "earlier rates": rate})


def read_fit(parameters: pl.DataFrame, variable: str, layout: Layout, rate: Floats | None) -> Fit:
    """The inverse of ``fit_table``."""
    return unpacked(parameters, variable, RECORDS, {"layout": layout, "earlier rates": rate})
