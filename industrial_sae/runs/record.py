"""What a run holds."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from platform import python_version
from typing import Any
from uuid import uuid4

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest, suggest_code
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.parsing import identity_signs
from industrial_sae.inputs.read import calibration_grouping
from industrial_sae.inputs.survey.status import (
    ENTERPRISE,
    IMPUTED_FOR,
    SHARED_FOR,
    unit_status,
    variables_of,
)
from industrial_sae.models.credibility.constants import method_record
from industrial_sae.reading.values.codes import find_code
from industrial_sae.reading.values.keys import match_name
from industrial_sae.runs.views import cv_of, measure_in
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.names import ALL, SPARING_RULES
from industrial_sae.survey.sizes import Measure

TABLES = (
    *("estimates", "fits", "calibration", "survey", "cells", "error_terms", "factors", "notes"),
    *("size_measures", "ratios", "links", "weighted", "parameters", "province_totals"),
)
# What a question ``needs`` of a stored run: tables by name, and these marks (store/folder.py).
BY_SECTOR = "estimates by sector"  # of subclasses, which have nearly all rows, only the region's
CSV_COPIES = "copies as CSV"  # never read, only checked
FOR_REFITTING = "inputs that only a recompute reads"
CELL_TOTALS = "cells, but only what their totals are made of"
OWNERS = "the directory's enterprises"
# What each kind of question reads.
WHOLE_RUN = (*TABLES, CSV_COPIES, FOR_REFITTING, OWNERS)
FOR_MODELS = ("parameters", "size_measures")
FOR_UNIT_VALUES = (*FOR_MODELS, "cells", CELL_TOTALS, OWNERS)
FOR_A_TOTAL = (*FOR_MODELS, "cells", "estimates", "fits", "calibration")
FOR_CHANGES = (*FOR_MODELS, "estimates", "ratios", BY_SECTOR)
FOR_REGROUPING = (*FOR_CHANGES, "cells", CELL_TOTALS)
FOR_PUBLISHING = (*FOR_REGROUPING, "calibration", "weighted", "notes", OWNERS)
PACKAGES = ("industrial-sae", "numpy", "numba", "polars", "scipy")


@cache
def _versions() -> dict[str, str]:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    return {"python": python_version(), **{name: version(name) for name in PACKAGES}, "code": code}


def new_provenance() -> dict[str, Any]:
    """Return a new run's id and time, with the versions of the method and the packages."""
    created = datetime.now(UTC).isoformat(timespec="seconds")
    return {
        "id": uuid4().hex,
        "created": created,
        "versions": dict(_versions()),
        "method": method_record(),
        "parent": None,
        "history": [],
    }


class LazyTable:
    """A table of a run. It may be given as the way to make it, which is taken when it is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, run: "RunRecord", table: pl.DataFrame | Callable[[], pl.DataFrame]) -> None:
        vars(run)[self._name] = table

    def __get__(self, run: "RunRecord | None", owner: type) -> pl.DataFrame:
        if run is None:
            raise AttributeError(self._name)  # which tells the dataclass that there is no default
        if not isinstance(table := vars(run)[self._name], pl.DataFrame):
            # A clone, since tables that are still to come may read this one.
            table = vars(run)[self._name] = table().clone()
        return table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RunRecord:
    """A run's settings, inputs and tables. ``Run`` adds what users can ask of it."""

    settings: Settings
    inputs: Inputs
    estimates: LazyTable = LazyTable()
    fits: LazyTable = LazyTable()
    calibration: LazyTable = LazyTable()
    survey: LazyTable = LazyTable()
    cells: LazyTable = LazyTable()
    error_terms: LazyTable = LazyTable()
    factors: LazyTable = LazyTable()
    notes: LazyTable = LazyTable()
    size_measures: LazyTable = LazyTable()
    ratios: LazyTable = LazyTable()
    links: LazyTable = LazyTable()
    weighted: LazyTable = LazyTable()
    parameters: LazyTable = LazyTable()  # the fits; empty in a run from before format 4
    province_totals: LazyTable = LazyTable()
    provenance: dict[str, Any]
    folder: Path | None = None  # where it was loaded from

    def __getstate__(self) -> dict[str, Any]:
        """Make every table before the run is pickled or copied."""
        return vars(self) | {name: getattr(self, name) for name in TABLES}

    @property
    def variables(self) -> list[str]:
        """The variables that were estimated."""
        return variables_of(self.inputs.sample)

    @property
    def calibrate_by(self) -> str:
        """The grouping whose sectors have controls."""
        return calibration_grouping(self.inputs.sectors, self.settings)


RunSource = RunRecord | str | PathLike[str]  # a run, or its folder


def other_method(run: RunRecord) -> str | None:
    """Describe the method that made the run, or return None if it is today's."""
    then, now = run.provenance["method"], method_record()
    if then["version"] != now["version"]:
        return f"version {then['version']} of the method, and today's is {now['version']}"
    return None if then == now else "other constants of the method than today's"


def keeps_its_fit(run: RunRecord) -> bool:
    """Say whether the run stored its fit.

    One from before format 4 did not, so its errors for other tables are derived anew.
    """
    return not run.parameters.is_empty()


def sign_of(run: RunRecord, variable: str) -> int:
    """Return 1 for a variable that can't be negative, -1 if it can't be positive, and else 0."""
    sample = run.inputs.sample
    values = sample[variable]
    if SHARED_FOR + variable in sample:  # as the fits saw them
        values = sample[SHARED_FOR + variable].struct.field("by_model").fill_null(values)
    values = values.filter(~sample["closed"]) if "closed" in sample else values
    if variable in run.settings.non_negative or not (values < 0).any():
        return 1
    return 0 if (values > 0).any() else -1


def assigned_values(run: RunRecord, variables: Sequence[str] | None = None) -> pl.DataFrame:
    """List the shared and imputed values, with each one's ``source`` and any ``enterprise``."""
    sample, text = run.inputs.sample, pl.col("id", "province", "district").cast(pl.String)
    owner = pl.col(ENTERPRISE) if ENTERPRISE in sample else pl.lit(None, pl.String)
    units = sample.select(text, subclass=pl.col("nace").cast(pl.String), enterprise=owner)
    tables = [units.clear().with_columns(variable=pl.lit(""), source=pl.lit(""), value=0.0)]
    if any(name.startswith((IMPUTED_FOR, SHARED_FOR)) for name in sample.columns):
        status = unit_status(sample, run.settings)
        for at, (name, assigned) in enumerate(zip(run.variables, status.assigned, strict=True)):
            if assigned and name in (variables or [name]):
                rows = units.with_columns(
                    variable=pl.lit(name), source=status.sources(at), value=sample[name]
                )
                tables.append(rows.filter(assigned.marks))
    return pl.concat(tables)


def find_subclass(run: RunRecord, code: str | int) -> str:
    """Return the run's spelling of an activity code; an unknown one is refused."""
    known = run.inputs.sectors["nace"].to_list()
    digits = "".join(filter(str.isdigit, str(code)))
    if (subclass := find_code(str(code), known)) is None:
        raise InputError(Fault("subclass", f"the run has no '{code}'", suggest_code(digits, known)))
    return subclass


def find_variable(run: RunRecord, name: str) -> str:
    """Return the run's spelling of a variable's name; an unknown one is refused."""
    if (variable := match_name(name, run.variables)) is None:
        raise InputError(
            Fault("variable", f"the run has no '{name}'", suggest(name, run.variables))
        )
    return variable


def by_sector(run: RunRecord) -> pl.DataFrame:
    """Return the published estimates: of the calibration's sectors, and of all activities."""
    return run.estimates.filter(pl.col("activity_level").is_in([run.calibrate_by, ALL]))


def ratios_as_totals(run: RunRecord) -> pl.DataFrame:
    """Return the ratios under the estimates' column names. Their one error is the robust one."""
    error = pl.col("robust_rmse")
    return run.ratios.rename({"estimate": "total"}).with_columns(
        rmse=error, cv=cv_of("total", error)
    )


def signs(run: RunRecord) -> pl.Expr:
    """Return an expression for ``sign_of`` each row's variable."""
    return pl.col("variable").replace_strict({n: sign_of(run, n) for n in run.variables}, default=0)


def tied_variables(run: RunRecord) -> list[str]:
    """List the variables that are in a declared identity."""
    signs = identity_signs(run.settings.identities, run.variables)
    return [name for name, column in zip(run.variables, signs.T, strict=True) if column.any()]


def spares_answers(run: RunRecord) -> pl.Expr:
    """Say whether each row's variable has a rule that moves only predictions, as a count does."""
    is_count = pl.col("variable").is_in(list(run.settings.counts))
    return (is_count | (run.settings.calibration in SPARING_RULES)) & (
        run.settings.calibration != "none"
    )


def is_assisted(run: RunRecord) -> pl.Expr:
    """Say whether the assisted estimator supplies controls for each row's variable."""
    return ~pl.col("variable").is_in(list(run.settings.counts)) & run.settings.is_assisted


def exact_variables(run: RunRecord) -> list[str]:
    """List the variables whose errors are conditioned on exact controls."""
    given = run.calibration.filter(source="given")["variable"].unique(maintain_order=True)
    return given.to_list() if run.settings.exact_controls else []


def derived_anew(run: RunRecord, what: str) -> list[str]:
    """Return a sentence that says so, if these errors cannot come from the run's own fit."""
    if keeps_its_fit(run):
        return []
    return [
        f"{run.folder or 'The run'} is from before runs kept their fit. Its estimates are as its"
        f" release gave them, but {what} are derived anew, by today's method."
    ]


def measure_of(run: RunRecord, variable: str) -> Measure:
    """Return a variable's size measure, from the run's table of them."""
    return measure_in(run.size_measures.filter(variable=variable))
