"""One period's table under noise: every figure comes from the moved data."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from industrial_sae.confidentiality.contributions import Contributions, contributions_of
from industrial_sae.confidentiality.enterprises import Enterprises, find_enterprises
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.key import RESTORE, Key, open_key
from industrial_sae.confidentiality.noise import (
    MOVED_MUCH,
    factors_of,
    moved_run,
    moving_units,
    noise_error,
)
from industrial_sae.display.text import stage, tracked
from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.figures.request import Protected, Request
from industrial_sae.publishing.figures.rounding import rounded
from industrial_sae.publishing.figures.rows import (
    RunFigures,
    TableRows,
    VariableRows,
    tells_of_none,
)
from industrial_sae.publishing.figures.suppressed import suppressed
from industrial_sae.publishing.released.folders import Released
from industrial_sae.publishing.tables.table import Overlay, table_asked_for, yearbook
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord, sign_of
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Floats
from industrial_sae.survey.names import NORMAL_95

MOST_PERCENT = 50
DANGER = (
    "An exact figure beside a noisy one shows how far its firms were moved, and so undoes their"
    " noise in every table and year."
)


def key_for(
    settings: PublishSettings, released: Sequence[Released], out: Path | None
) -> Key | None:
    """Open the office's key if the protection is noise, and else return None.

    It must be the one behind every noisy release.
    """
    if settings.protection != "noise":
        if settings.key and "protection" not in settings.model_fields_set:
            remedy = "Give --protection noise to use it, or --protection suppression."
            raise InputError(Fault("key", "is only for noise, and no protection is named", remedy))
        return None
    if not settings.key:
        remedy = "Give --key FILE. It is made on first use; keep it for good, and in the office."
        raise InputError(Fault("protection", "noise needs the office's key", remedy))
    if not 0 < settings.p_percent <= MOST_PERCENT:
        remedy = f"Give a p above 0 and up to {MOST_PERCENT}."
        raise InputError(Fault("p_percent", f"cannot be {settings.p_percent:g} for noise", remedy))
    if settings.controls_public:
        remedy = f"{DANGER} Use suppression, or publish the province totals from these tables."
        raise InputError(
            Fault("controls_public", "noise cannot protect beside exact controls", remedy)
        )
    path = Path(settings.key)
    public = [
        parent
        for parent in path.resolve().parents
        if all((parent / name).exists() for name in ("tables.csv", "tables.xlsx"))
    ]
    for folder in filter(None, (out, *(Path(release.folder) for release in released), *public)):
        if path.resolve().is_relative_to(folder.resolve()):
            remedy = "Keep it in the office. Whoever has it can take the noise off again."
            raise InputError(Fault(str(path), f"would lie in the public folder {folder}", remedy))
    key = open_key(path, settings.p_percent)
    for release in released:
        if release.origin.key and release.origin.key not in key.editions:
            problem = "is another key, or an older copy of it" if key.editions else "does not exist"
            raise InputError(
                Fault(str(path), f"should be the key of {release.folder}, but {problem}", RESTORE)
            )
    return key


def key_warnings(key: Key | None) -> list[str]:
    """List what the office should know of its key, before that is saved."""
    if key is None:
        return []
    if not key.editions:
        return [
            f"{key.path} is a new key. Back it up and use it for every later table. If you have"
            " published with another key, do not release these tables."
        ]
    if key.has_grown:
        return [f"{key.path} has learnt new enterprises or controls. Back it up again."]
    is_open = sys.platform != "win32" and key.path.stat().st_mode & 0o077
    return [f"{key.path} can be read by others. Make it yours alone."] if is_open else []


def require_one_protection(run: RunRecord, request: Request) -> None:
    """Refuse exact figures beside noisy ones of a period."""
    for release in request.released:
        if release.is_of(run.settings.period) and bool(release.origin.key) != bool(request.key):
            then, now = ("noisy", "exact") if release.origin.key else ("exact", "noisy")
            problem = (
                f"has {then} figures of {release.period or 'this period'}, and these would be {now}"
            )
            remedy = (
                f"{DANGER} Keep one protection for a period. Change it with a new period, and leave"
                " the old one out of --earlier."
            )
            raise InputError(Fault(release.folder, problem, remedy))


def with_noise(run: RunRecord, request: Request, today: RunRecord | None = None) -> Protected:
    """Protect the table that was asked for by noise.

    With ``today``, the table is on that later run's districts and sectors.

    A yes or a no cannot be moved, so counts are protected by suppression.
    """
    assert request.key
    settings, directory, true = request.settings, run.inputs.directory, RunEstablishments(run)
    enterprises, moves = find_enterprises(run, settings), moving_units(true)
    true_values = true.calibrated(run.variables) | {EMPLOYMENT: directory[EMPLOYMENT].to_numpy()}
    amounts = [name for name in run.variables if name not in run.settings.counts]
    balanced = Overlay(directory, [yearbook(run)]).grid
    contributions = [
        _contributions(run, enterprises, balanced, name, true_values[name], settings)
        for name in request.deadline.timed(amounts or [EMPLOYMENT])
    ]
    factor = factors_of(request.key, enterprises, balanced, contributions, moves)
    request.deadline.require_time()
    with stage("Estimating from the moved data"):
        fitted = RunEstablishments(moved_run(true, true_values, factor, request.key))
    request.deadline.require_time()
    values = fitted.calibrated(amounts) | {EMPLOYMENT: factor * true_values[EMPLOYMENT]}

    def add_amounts(overlay: Overlay, estimates: RunFigures, rows: TableRows) -> None:
        grid, cells = overlay.grid, overlay.cells
        names = request.deadline.timed((*amounts, EMPLOYMENT))
        for name in tracked(names, "Adding the noise's error", len(amounts) + 1):
            moved = values[name]
            contributed = _contributions(run, enterprises, grid, name, moved, settings)
            carried = (moved * (moves | (name == EMPLOYMENT)))[enterprises.order]
            error = noise_error(grid, contributed.units, carried, settings.p_percent)[cells]
            exact, noisy = (estimates.sums(by_unit) for by_unit in (true_values[name], moved))
            is_noisy = contributed.sensitive[cells] | (
                np.abs(noisy - exact) > MOVED_MUCH * np.abs(exact)
            )
            figures = _with_noise_error(estimates.of(name, moved), error)
            shown = rounded(
                figures, contributed.sign, step_error=error if name == EMPLOYMENT else None
            )
            hidden = (contributed.few | tells_of_none(run, name, contributed))[cells]
            rows.add(name, VariableRows(shown, figures), contributed, hidden, {}, is_noisy)

    if run.settings.counts:
        return suppressed(fitted.run, request, today, add_amounts)
    overlay = Overlay(directory, [table_asked_for(fitted, settings, request.groups, today)])
    estimates = RunFigures(fitted, overlay)
    add_amounts(overlay, estimates, rows := TableRows(run, overlay, estimates, settings))
    tables = rows.shown(), rows.hidden(), rows.unrounded()
    return Protected(fitted.run, overlay.table, *tables, enterprises)


def _contributions(
    run: RunRecord,
    enterprises: Enterprises,
    grid: Grid,
    name: str,
    values: Floats,
    settings: PublishSettings,
) -> Contributions:
    order, sign = enterprises.order, 1 if name == EMPLOYMENT else sign_of(run, name)
    units = enterprises.owned(grid.atom_of_unit)
    return contributions_of(
        grid, units, values[order], np.ones(len(order), np.bool_), sign, settings
    )


def _with_noise_error(rows: pl.DataFrame, error: Floats) -> pl.DataFrame:
    """Widen the errors and the interval by the noise, which is independent of the model's error."""
    noise, centre = pl.Series(error), pl.col("reference_total")
    lower, upper = (
        centre + side * ((pl.col(end) - centre) ** 2 + (NORMAL_95 * noise) ** 2).sqrt()
        for side, end in ((-1, "reference_lower"), (1, "reference_upper"))
    )
    return rows.with_columns(
        (pl.col("rmse", "robust_rmse") ** 2 + noise**2).sqrt(),
        reference_lower=lower,
        reference_upper=upper,
    )
