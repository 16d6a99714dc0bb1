"""Blur a revision: move the firms that it would show, and make the run again from the moved data.

confidentiality/blur.py decides whom to move. What fits into a firm's own answer is added there, so
the refit carries only the moved value. The rest, as for a firm that has closed or left, goes into
a *stand-in*: a row in the firm's old place that counts in the totals, and in no fit.
"""

import hmac
from collections.abc import Collection
from dataclasses import replace
from itertools import chain

import numpy as np
import polars as pl

from industrial_sae.confidentiality.blur import blurred, exposed, held_answers
from industrial_sae.confidentiality.enterprises import Enterprises
from industrial_sae.confidentiality.key import WIDEST, shares_from
from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import times
from industrial_sae.publishing.figures.changes import ROW, Changes
from industrial_sae.publishing.figures.further_blur import (
    Moves,
    of_calibration,
    of_unknown_runs,
    with_doubt,
)
from industrial_sae.publishing.figures.request import Request
from industrial_sae.publishing.figures.stand_ins import with_fit_moved, with_stand_ins
from industrial_sae.publishing.figures.ties import Ties
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.versions import BLOCK, given_controls
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.totals.balancing import blanks_solved


class Revision:
    """How one period's run differs from those that were published before, and the blur for that.

    ``names`` are the variables to blur. Under noise, the amounts are moved already.
    """

    def __init__(
        self,
        fitted: RunEstablishments,
        enterprises: Enterprises,
        ties: Ties,
        request: Request,
        names: Collection[str],
    ) -> None:
        self._fitted, self._enterprises, self._ties, self._request = (
            fitted,
            enterprises,
            ties,
            request,
        )
        self._run, self._settings = fitted.run, request.settings
        self._names = [*self._run.variables, EMPLOYMENT]
        self.changes = Changes(fitted, enterprises, request)
        self.versions = self.changes.versions
        groups = [*ties.groups, [len(self._names) - 1]]
        self._groups = [group for group in groups if self._names[group[0]] in names]
        self._counts = [
            at for at, name in enumerate(self._names) if name in self._run.settings.counts
        ]
        self.unlike, self.bare = list[str](), list[str]()  # folders; enterprises
        self.given_away = list[tuple[str, ...]]()
        self.fingerprint: str | None = None
        self.stand_ins = self.versions.former.clear()
        # By variable: what the factors multiply, for each establishment and then each stand-in.
        self.moved: dict[str, Floats] = {}
        self.owner = enterprises.owner
        self.added_employment = np.zeros(0)
        self.bases_of_stand_ins: dict[str, Floats] = {}
        self.held_controls: dict[str, set[tuple[str, ...]]] = {}  # by variable: those that stay
        self.moved_controls = 0

    def blurred_inputs(self, inputs: Inputs) -> Inputs | None:
        """Return these inputs with the blur, or None if the release needs none."""
        if not self.versions.ids:
            return None
        entries, places = self.changes.entries, self.changes.placed[0].drop("atom")
        bases = np.zeros((len(entries.values), *entries.values.shape[1:]))
        for group in self._request.deadline.timed(self._groups):
            result = blurred(entries, group, self._settings)
            bases[:, group] = result.bases
            bases[-1, group] = with_doubt(self.changes, group, bases[-1, group])
            self.bare += self.changes.named(result.is_bare)
        own, name = self._own_part(bases[-1]), self._draw_names(bases)
        rest = bases[-1] - own
        for group in self._groups:  # what an establishment never answered follows from the rest
            blanks = np.where(
                np.isnan(entries.values[:, group]).all(axis=0) & (rest[group] == 0),
                np.nan,
                rest[group],
            )
            rest[group] += blanks_solved(self._ties.identities_of(group), blanks)
        moves = [
            Moves(places, name, rest),
            *of_calibration(self.changes, self._groups),
            *of_unknown_runs(self.changes, self._groups, self.unlike),
        ]
        places_of, names, base = (
            pl.concat(m.places for m in moves),
            pl.concat(m.name for m in moves),
            np.hstack([m.base for m in moves]),
        )
        held = {at: held_answers(entries, at) for at in self._counts}
        of_fits = self._left_in_fits(rest)
        if not (
            own.any()
            or base.any()
            or of_fits.any()
            or any(waits.any() for _, waits in held.values())
        ):
            return None

        share = shares_from(self.secret(), names, self._settings.p_percent)
        noise, of_entries = base * share, share[: len(places)]
        sample, loads = self._with_own_answers(inputs.sample, own * of_entries, held, noise)
        sample = with_fit_moved(
            sample,
            places,
            of_fits[:-1] * of_entries,
            of_fits[:-1],
            self._run.settings,
            WIDEST * self._settings.p_percent / 100,
        )
        is_used = np.asarray(noise.any(axis=0))
        self.stand_ins, self.added_employment = places_of.filter(is_used), noise[-1, is_used]
        self.bases_of_stand_ins = dict(zip(self._names, base[:, is_used], strict=True))
        self._note_loads(
            own * (1 + of_entries), (base * (1 + share))[:, is_used], loads, names, is_used
        )
        inputs = replace(inputs, sample=sample, controls=self._controls(inputs, bases * of_entries))
        return with_stand_ins(inputs, self.stand_ins, noise[:-1, is_used])

    def _draw_names(self, bases: Floats) -> pl.Series:
        """Name each entry after the first of its enterprise's establishments to be moved.

        So it keeps its factor even if its enterprise is renamed or corrected.
        """
        first = np.vstack([bases.any(axis=1), np.ones((1, bases.shape[2]), np.bool_)]).argmax(
            axis=0
        )
        rows = self.changes.placed[0].select("id", owner=self.changes.entries.owner, first=first)
        return rows.select(pl.col("id").sort_by("first", "id").first().over("owner")).to_series()

    def secret(self) -> bytes:
        """Return the secret of the period's earlier blurs, or else the best that there is."""
        key = self._request.secret
        candidates = chain([key] if key else [], self.versions.secrets())
        used = {
            release.origin.blur: release.folder
            for release in self.versions.released
            if release.origin.blur
        }
        for secret in candidates:
            self.fingerprint = hmac.digest(secret, b"fingerprint", "sha256").hex()[:12]
            if not used or self.fingerprint in used:
                return secret
        problem = "was blurred with a secret that is not at hand, and two blurs could be averaged"
        remedy = (
            "Give the key that it was published with. If it had none, name the run behind the"
            " period's first release too, with --released."
        )
        raise InputError(Fault(next(iter(used.values())), problem, remedy))

    def _own_part(self, base: Floats) -> Floats:
        """Return the part of each base that goes into the firm's own answer."""
        entries, own = self.changes.entries, np.zeros(base.shape)
        first, last = self.versions.states[0], self.versions.states[-1]
        answer, limit = np.nan_to_num(entries.values[-1]), WIDEST * self._settings.p_percent / 100
        for group in (group for group in self._groups if group[0] < len(self._run.variables)):
            differs = np.any(
                [first[self._names[at]].ne_missing(last[self._names[at]]) for at in group], axis=0
            )
            is_new = (
                self.changes.placed[0]["id"].is_in(last["id"].filter(differs).implode()).to_numpy()
            )
            has_room = (limit * np.abs(base[group]) <= np.abs(answer[group])).all(axis=0)
            own[group] = np.where(has_room, base[group], answer[group]) * (
                is_new & base[group].any(axis=0)
            )
        return own

    def _left_in_fits(self, rest: Floats) -> Floats:
        """Return the base for what left a fit: a whole answer, or what its own could not take."""
        entry, first, last = (
            self.changes.placed[1],
            self.versions.states[0],
            self.versions.states[-1],
        )
        was_valid = (entry[0] >= 0) & ~(first["closed"] | first["atypical"]).fill_null(
            False
        ).to_numpy()
        has_left = last["closed"] | last["atypical"] | last["nace"].ne_missing(first["nace"])
        unit, base = entry[0, was_valid], np.zeros(rest.shape)
        answers = np.nan_to_num(self.changes.entries.values[0][:, unit])
        stayed = rest[:, unit] * self.changes.is_now[unit]
        base[:, unit] = np.where(has_left.fill_null(True).to_numpy()[was_valid], -answers, stayed)
        is_blurred = np.isin(np.arange(len(base)), list(chain(*self._groups))) & (
            np.arange(len(base)) < len(base) - 1
        )
        return base * is_blurred[:, None] * ~self.changes.entries.waived

    def _with_own_answers(
        self,
        sample: pl.DataFrame,
        noise: Floats,
        held: dict[int, tuple[Floats, Flags]],
        of_stand_ins: Floats,
    ) -> tuple[pl.DataFrame, dict[int, Floats]]:
        """Move the firms' own answers, and put back the counts' earlier states.

        The yes of a firm that has gone is written into ``of_stand_ins``. It also returns the doubt
        that this leaves in each entry of a count.
        """
        places, entries = self.changes.placed[0], self.changes.entries
        unit = directory_rows(sample, places["id"])
        is_own, doubts = self.changes.is_now & entries.is_open[-1] & (unit >= 0), {}
        for at in np.flatnonzero(noise.any(axis=1)).tolist():
            factor = np.ones(len(sample))
            factor[unit[is_own]] += divide(noise[at], np.nan_to_num(entries.values[-1, at]))[is_own]
            sample = times(sample, [self._names[at]], pl.Series(factor))
        for at, (answers, waits) in held.items():
            column = sample[self._names[at]].clone()
            sample = sample.with_columns(
                column.scatter(
                    unit[is_own & waits], pl.Series(answers[is_own & waits], nan_to_null=True)
                )
            )
            of_stand_ins[at, : len(places)] = np.nan_to_num(answers) * (waits & ~is_own)
            doubts[at] = np.where(waits & ~np.isnan(answers), 0.5, 0.0)
        return sample, doubts

    def _note_loads(
        self,
        own: Floats,
        of_stand_ins: Floats,
        of_counts: dict[int, Floats],
        names: pl.Series,
        is_used: Flags,
    ) -> None:
        """Keep what each factor multiplies, from which the blur's error follows."""
        count, row = len(self._enterprises.owner), self.changes.placed[0][ROW].to_numpy()
        source = len(self._enterprises.waived) + names.rank("dense").to_numpy().astype(np.int64)
        self.owner = np.append(self._enterprises.owner, source[is_used])
        self.owner[row[row >= 0]] = source[: len(row)][row >= 0]
        for at, name in enumerate(self._names):
            amounts = (
                of_counts[at] * 100 / max(self._settings.p_percent, 1)
                if at in of_counts
                else own[at]
            )
            self.moved[name] = np.append(
                np.bincount(row[row >= 0], amounts[row >= 0], count), of_stand_ins[at]
            )

    def _controls(self, inputs: Inputs, noise: Floats) -> pl.DataFrame | None:
        """Return the controls for the blurred run, given the entries' noise in each version.

        A public one is met exactly. Another that was revised takes the noise that its firms had by
        then, since it may have been revised by just their changes.
        """
        run, controls = self._run, inputs.controls
        blurred_names = [self._names[at] for at in chain(*self._groups)]
        sector = dict(run.inputs.sectors.select("nace", run.calibrate_by).rows())
        places = self.changes.placed[0]
        blocks = [(sector[code], province) for code, province in places["nace", "province"].rows()]
        given = [*(version.controls for version in self.versions.found), given_controls(run)]
        totals = (
            {}
            if controls is None
            else {row[:3]: row[3] for row in controls.select(*BLOCK, "total").rows()}
        )
        if self._settings.controls_public:
            rows = run.estimates.filter(
                pl.col("variable").is_in(blurred_names),
                activity_level=run.calibrate_by,
                area_level="province",
            )
            totals = {
                row[:3]: row[3] for row in rows["variable", "activity", "area", "total"].rows()
            } | totals
        number = {block: at for at, block in enumerate(dict.fromkeys(blocks))}
        block = np.array([number[place] for place in blocks], np.int64)
        sums, revised = sum_by(block, noise, len(number)), set()
        for key in totals:
            steps = [
                at
                for at in range(1, len(given))
                if key not in given[at] or given[at - 1].get(key) != given[at][key]
            ]
            if steps and key[1:] in number and key[0] in blurred_names:
                revised.add(key)
                if not self._settings.controls_public:
                    totals[key] += sums[steps[-1], self._names.index(key[0]), number[key[1:]]]
                    self.moved_controls += bool(
                        sums[steps[-1], self._names.index(key[0]), number[key[1:]]]
                    )
                    continue
            self.held_controls.setdefault(key[0], set()).add(key[1:])
        if self._settings.controls_public:
            self._note_public_controls(revised, block, number)
        schema = dict.fromkeys(BLOCK, pl.String) | {"total": pl.Float64}
        return (
            pl.DataFrame([(*key, total) for key, total in totals.items()], schema, orient="row")
            if totals
            else None
        )

    def _note_public_controls(
        self, revised: set[tuple[str, ...]], block: Integers, number: dict[tuple[str, str], int]
    ) -> None:
        """List the public controls whose revision is mostly one firm's change."""
        entries = self.changes.entries
        change = np.abs(np.nan_to_num(entries.values[-1]) - np.nan_to_num(entries.values[0]))
        for variable, sector, province in sorted(revised):
            size = change[self._names.index(variable)] * (block == number[sector, province])
            if len(owners := exposed(block, entries.owner, entries.waived, size, self._settings)):
                names = ", ".join(self.changes.named(np.isin(entries.owner, owners)))
                cell = f"{self._run.calibrate_by} {sector}, province {province}"
                self.given_away.append(
                    (variable, cell, "its public control shows this firm's change", names)
                )
