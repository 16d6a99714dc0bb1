"""What noise needs of publishing: the office's key, one protection a period, and the factors."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from industrial_sae.confidentiality.contributions import contributions_of
from industrial_sae.confidentiality.enterprises import Enterprises
from industrial_sae.confidentiality.key import RESTORE, Key, open_key
from industrial_sae.confidentiality.noise import (
    factors_of,
    moving_units,
)
from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.figures.request import Request
from industrial_sae.publishing.released.folders import Released
from industrial_sae.publishing.tables.table import Overlay, yearbook
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord, sign_of
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Floats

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


def secret_for(settings: PublishSettings, key: Key | None) -> bytes | None:
    """Return the key's secret, which also blurs a revision under suppression, if there is a key."""
    if not key and settings.key and Path(settings.key).exists():
        key = open_key(Path(settings.key))
    return key.secret if key else None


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


def noise_factors(
    fitted: RunEstablishments, values: dict[str, Floats], enterprises: Enterprises, request: Request
) -> Floats:
    """Return each establishment's factor. New ones are balanced over the yearbook's cells."""
    assert request.key
    run, order, directory = fitted.run, enterprises.order, fitted.run.inputs.directory
    grid = Overlay(directory, [yearbook(run)]).grid
    units, everyone = enterprises.owned(grid.atom_of_unit), np.ones(len(order), np.bool_)
    amounts = [
        (values[name], sign_of(run, name))
        for name in run.variables
        if name not in run.settings.counts
    ]
    contributions = [
        contributions_of(grid, units, by_unit[order], everyone, sign, request.settings)
        for by_unit, sign in request.deadline.timed(
            amounts or [(directory[EMPLOYMENT].to_numpy(), 1)]
        )
    ]
    return factors_of(
        request.key, enterprises, directory["id"], grid, contributions, moving_units(fitted)
    )
