"""A slow, plain implementation of the yearly method, sharing no code with the package.

It predicts unit by unit and takes every total's error from the units in it.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import polars as pl

from tests.reference.controls import calibrate, chain, group, survey_rows
from tests.reference.models import Ratio, fit_mixed

DEFAULTS = {
    "variables": None,
    "min_units": 5,
    "take_all_from": 20,
    "zero_employment": 1,
    "estimator": "standard",
    "prediction": "predictive",
    "aggregate_error": "shared",
    "calibration": "ratio",
    "calibrate_by": None,
    "non_negative": (),
    "override": (),
}
TABLES = ("estimates", "fits", "calibration", "survey", "cells")


@dataclass
class Unit:
    """One establishment, for one variable."""

    subclass: str
    province: str
    district: str
    place: int  # the district's column in Z
    activities: dict
    sector: str
    employment: float
    x: float
    large: bool
    y: float | None
    atypical: bool
    weight: float | None
    fit: object = None  # the model that predicts it, if any
    prediction: float = 0.0

    @property
    def observed(self):
        return self.y is not None

    @property
    def valid(self):
        return self.observed and not self.atypical

    @property
    def model_value(self):
        return self.prediction if self.fit else self.y


def overrides_for(options, subclass, variable):
    return [
        entry
        for entry in options.override
        if entry["subclass"] == subclass and entry.get("variable", variable) == variable
    ]


def activities_of(subclass, sectors):
    activities = {}
    if sectors is not None:
        matches = [row for row in sectors.to_dicts() if subclass.startswith(row["nace"])]
        activities = max(matches, key=lambda row: len(row["nace"]))
        del activities["nace"]
    return activities | {"division": subclass[:2], "subclass": subclass, "all": "all"}


def read_units(directory, sample, sectors, variable, options):
    answers = {row["id"]: row for row in sample.to_dicts()}
    districts = sorted(set(directory["district"]))
    activities = {code: activities_of(code, sectors) for code in set(directory["nace"])}
    units = []
    for row in directory.to_dicts():
        answer, code = answers.get(row["id"], {}), row["nace"]
        y = 0.0 if answer.get("closed") else answer.get(variable)
        flagged = any(answer.get(flag) for flag in ("closed", "atypical", f"atypical_{variable}"))
        for entry in overrides_for(options, code, variable):
            flagged |= row["id"] in entry.get("atypical", ())
        units.append(
            Unit(
                subclass=code,
                province=row["province"],
                district=row["district"],
                place=districts.index(row["district"]),
                activities=activities[code],
                sector=activities[code][options.calibrate_by or next(iter(activities[code]))],
                employment=row["employment"],
                x=float(row["employment"] or options.zero_employment),
                large=row["employment"] >= options.take_all_from,
                y=y,
                atypical=flagged and y is not None,
                weight=answer.get("weight"),
            )
        )
    return units


def predict(fit, unit):
    return fit.intercept + fit.slope * unit.x + fit.effects[unit.place]


def goes_negative(fit, units):
    districts = group(units, "district").values()
    return any(sum(predict(fit, u) for u in district) < 0 for district in districts)


def fit_and_predict(units, variable, options):
    """Give each unit to predict its fit and prediction; return the fits table's rows."""
    indicators = np.eye(max(u.place for u in units) + 1)
    valid = [u for u in units if u.valid]
    pools = {large: [u for u in valid if u.large == large] for large in (False, True)}
    if len(pools[True]) < options.min_units:
        pools[True] = valid

    rows, shared = [], {}
    for (subclass, large), members in group(units, "subclass", "large").items():
        project = options.prediction == "projective" and not large
        targets = [u for u in members if not u.observed or (project and u.valid)]
        if not targets:
            continue
        forced = {}
        for entry in [] if large else overrides_for(options, subclass, variable):
            forced |= entry

        codes = [subclass[: forced["fit_digits"]]] if "fit_digits" in forced else chain(subclass)
        for code in codes:
            donors = [u for u in pools[large] if u.subclass.startswith(code)]
            if len(donors) >= options.min_units:
                break
        assert len(donors) >= 2
        x, y = np.array([u.x for u in donors]), np.array([u.y for u in donors], dtype=float)
        z = indicators[[u.place for u in donors]]

        fit, why = None, "ratio by rule"
        if not large and "ratio" not in (options.estimator, forced.get("model")):
            fit, why = fit_mixed(x, y, z)
        if fit and variable in options.non_negative and goes_negative(fit, targets):
            fit, why = None, "negative"
        fit = fit or Ratio(x, y, z)
        # Subclasses that borrow the same fit must hold the same object: their errors are joint.
        fit = shared.setdefault((large, code, fit.name), fit)
        for u in targets:
            u.fit, u.prediction = fit, predict(fit, u)
        rows.append(
            {
                "subclass": subclass,
                "stratum": "large" if large else "small",
                "fitted_on": code or "all",
                "units": len(donors),
                "districts": len({u.district for u in donors}),
                "model": fit.name,
                "why": why,
                "intercept": fit.intercept,
                "slope": fit.slope,
                "sigma2_v": fit.sigma2_v,
                "sigma2_e": fit.sigma2_e,
            }
        )
    return rows


def error_terms(units, options):
    """g1 to g4 of the total of these units."""
    blocks = ["subclass", "province"] if options.aggregate_error == "independent" else []
    terms = np.zeros(4)
    for (fit, *_), block in group([u for u in units if u.fit], "fit", *blocks).items():
        counts = np.bincount([u.place for u in block], minlength=len(fit.effects))
        employment = sum(u.x for u in block)
        terms[:3] += fit.errors(counts, employment)
        if options.prediction == "predictive" or block[0].large:
            terms[3] += fit.sigma2_e * employment
    return terms


def estimate_rows(units, shifts, options):
    domains = defaultdict(list)
    for u in units:
        for activity in u.activities.items():
            for area in (("district", u.district), ("province", u.province), ("region", "all")):
                domains[*activity, *area].append(u)
    for key, members in domains.items():
        model_total = sum(u.model_value for u in members)
        shift = sum(shifts.get(cell, 0.0) for cell in group(members, "subclass", "district"))
        mse = error_terms(members, options) @ [1, 1, 2, 1]
        yield dict(zip(("activity_level", "activity", "area_level", "area"), key, strict=True)) | {
            "units": len(members),
            "sampled": sum(u.observed for u in members),
            "employment": float(sum(u.employment for u in members)),
            "observed": math.fsum(u.y for u in members if u.observed),
            "model_total": model_total,
            "model_rmse": math.sqrt(mse),
            "total": model_total + shift,
            "mean": (model_total + shift) / len(members),
            "rmse": math.sqrt(mse + shift**2),
        }


def cell_rows(units, shifts, options):
    for (subclass, district), members in group(units, "subclass", "district").items():
        small = next((u for u in members if u.fit and not u.large), None)
        yield dict(zip(("g1", "g2", "g3", "g4"), error_terms(members, options), strict=True)) | {
            "subclass": subclass,
            "district": district,
            "observed": math.fsum(u.y for u in members if u.observed),
            "predicted": sum(u.prediction for u in members),
            "gamma": small.fit.gamma[small.place] if small else 0.0,
            "district_effect": small.fit.effects[small.place] if small else 0.0,
            "shift": shifts.get((subclass, district), 0.0),
        }


def estimate(directory, sample, controls=None, sectors=None, **settings):
    """Like the package's function, for polars frames and controls in long form."""
    assert settings.keys() <= DEFAULTS.keys()
    options = SimpleNamespace(**DEFAULTS | settings)
    variables = options.variables or [
        name
        for name in sample.columns
        if name not in ("id", "weight", "closed") and not name.startswith("atypical")
    ]
    tables = {name: [] for name in TABLES}
    for variable in variables:
        units = read_units(directory, sample, sectors, variable, options)
        fits = fit_and_predict(units, variable, options)
        survey = survey_rows(units)
        given = {
            (row["sector"], row["province"]): row["total"]
            for row in ([] if controls is None else controls.to_dicts())
            if row["variable"] == variable
        }
        calibration, shifts = [], {}
        if options.calibration != "none":
            calibration, shifts = calibrate(units, survey, given, options.calibration)
        estimates = estimate_rows(units, shifts, options)
        cells = cell_rows(units, shifts, options)
        for name, rows in zip(TABLES, (estimates, fits, calibration, survey, cells), strict=True):
            tables[name] += [{"variable": variable} | row for row in rows]
    return SimpleNamespace(
        **{name: pl.DataFrame(rows, infer_schema_length=None) for name, rows in tables.items()}
    )
