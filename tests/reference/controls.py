"""The survey's own estimator and calibration, one unit at a time."""

import math
import statistics
from collections import defaultdict


def group(units, *names):
    groups = defaultdict(list)
    for unit in units:
        groups[tuple(getattr(unit, name) for name in names)].append(unit)
    return groups


def chain(subclass):
    """The subclass, its shorter codes down to two digits, then "" for all activities."""
    return [subclass[:digits] for digits in range(len(subclass), 1, -1)] + [""]


def survey_rows(units):
    ordinary = [u for u in units if not u.large and not u.atypical]
    valid = [u for u in ordinary if u.valid]
    for peers in group(ordinary, "subclass", "province").values():
        sampled_x = sum(u.x for u in peers if u.valid)
        for u in peers:
            if u.valid and u.weight is None:
                u.weight = sum(p.x for p in peers) / sampled_x

    rows = []
    for (subclass, province), here in group(units, "subclass", "province").items():
        total = sum(u.y if u.observed else u.prediction for u in here if u.large or u.atypical)
        x_h = sum(u.x for u in here if not u.large and not u.atypical)
        rate = 0.0
        for code in chain(subclass):
            if donors := [u for u in valid if u.subclass.startswith(code)]:
                rate = sum(u.weight * u.y for u in donors) / sum(u.weight * u.x for u in donors)
                break

        own = [u for u in valid if u.subclass == subclass]
        n, size = len(own), sum(u.subclass == subclass for u in ordinary)
        rmse = None
        if n >= 2:
            variance = statistics.variance(float(u.y - u.x * rate) for u in own)
            share = x_h / sum(u.weight * u.x for u in own)
            bias = sum(u.y - u.x * rate for u in own if u.province == province)
            rmse = math.sqrt(size**2 * (1 - n / size) / n * share**2 * variance + bias**2)
        rows.append(
            {"subclass": subclass, "province": province, "total": total + x_h * rate, "rmse": rmse}
        )
    return rows


def share_out(amount, groups, value):
    """Split by the groups' absolute sums of value, or by x where those are all zero."""
    weights = [abs(sum(value(u) for u in units)) for units in groups]
    if not any(weights):
        weights = [sum(u.x for u in units) for units in groups]
    return [amount * weight / sum(weights) for weight in weights]


def calibrate(units, survey, given, rule):
    """The calibration table's rows, and each (subclass, district) cell's shift."""
    rows, shifts = [], {}
    for (sector, province), here in group(units, "sector", "province").items():
        model_total = sum(u.model_value for u in here)
        subclasses = {u.subclass for u in here}
        if (sector, province) in given:
            control = given[sector, province]
        elif all(u.observed for u in here):
            control = sum(u.y for u in here)
        else:
            control = sum(
                row["total"]
                for row in survey
                if row["province"] == province and row["subclass"] in subclasses
            )
        rows.append(
            {
                "sector": sector,
                "province": province,
                "model_total": model_total,
                "control": control,
                "source": "given" if (sector, province) in given else "survey",
                "factor": control / model_total if model_total else None,
            }
        )

        movable = here
        if rule == "unobserved":
            movable = [u for u in here if u.fit] or here
        districts = list(group(movable, "district").values())
        gaps = share_out(control - model_total, districts, lambda u: u.model_value)
        for district, gap in zip(districts, gaps, strict=True):
            cells = group(district, "subclass", "district")
            parts = share_out(gap, cells.values(), lambda u: u.model_value)
            shifts.update(zip(cells, parts, strict=True))
    return rows, shifts
