"""A variable's fit as rows of the run's table of parameters. docs/stored-runs.md describes it."""

import polars as pl

from industrial_sae.estimation.chances.model import ChanceModel, TwoPartModel
from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.measure import Measure, Term
from industrial_sae.estimation.estimators.across import Overridden
from industrial_sae.estimation.fit import Fit
from industrial_sae.estimation.hierarchies import NodeErrors
from industrial_sae.estimation.pooled.predictor import PooledModel, PooledPart, WithoutBias
from industrial_sae.estimation.predictor import Residuals
from industrial_sae.estimation.previous.predictor import Handover, Link, Linked, LinkedReference
from industrial_sae.estimation.published.predictor import (
    Coefficients,
    DistrictEffects,
    SubclassModels,
)
from industrial_sae.estimation.recommended.model import CredibilityModel
from industrial_sae.estimation.recommended.parameters import (
    Doubted,
    ParetoTail,
    PartModel,
    StratumModel,
)
from industrial_sae.runs.store.packing import packed, unpacked
from industrial_sae.support.types import Floats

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
