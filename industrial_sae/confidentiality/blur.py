"""Decide which firms a revision would show, and by how much each is moved.

Two releases differ by the firms that changed between them. In each smallest part that a reader can
tell apart, those changes are put to the p% rule and the threshold rule. Where they fail, the
largest is moved by a secret share, from p% to one and a half times that, of its value or of its
change, whichever is more. That covers the smaller ones too. A firm that has been moved keeps its
factor, so each later change of it is moved alike, and no two releases can be averaged.

These decisions rest on answers alone, never on a fit, so a later release repeats them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats, Integers


@dataclass(frozen=True)
class Entries:
    """The establishments that changed, with an entry for each place that one has had.

    Versions run from the first release's to the one to publish.
    """

    values: Floats  # [version, V, entry] NaN without an answer, and 0 where it is not there
    is_open: Flags  # [version, entry] it is there, and not closed
    predicted: Floats  # [V, entry] stands in for an establishment that never answered
    part: Integers  # [version, entry] the smallest part in which the step to that version shows
    owner: Integers
    waived: Flags
    district_size: Floats  # [V, entry] today's total of its district, whatever the signs


def exposed(
    part: Integers, owner: Integers, waived: Flags, size: Floats, settings: PublishSettings
) -> Integers:
    """Return the owners whose change, of these ``size``s, is the one to protect in some part."""
    rows = pl.DataFrame({"part": part, "owner": owner, "waived": waived, "size": size})
    rows = rows.filter(size > 0).group_by("part", "owner").agg(pl.sum("size"), pl.any("waived"))
    amount, guarded = pl.col("size"), pl.col("size").filter(~pl.col("waived")).max()
    second = amount.top_k(2).sum() - amount.max()
    others = (
        amount.sum()
        - guarded
        - pl.when(guarded == amount.max()).then(second).otherwise(amount.max())
    )
    fails = (100 * others < settings.p_percent * guarded) | (pl.len() < settings.min_enterprises)
    shown = rows.filter((fails & (amount == guarded)).over("part"), ~pl.col("waived"))
    return shown["owner"].to_numpy()


class Blurred(NamedTuple):
    """What the secret shares are taken of, for a group of variables that are tied together."""

    bases: list[Floats]  # [version][V, entry]
    is_bare: Flags  # [entry] its correction is too large to be covered


def blurred(entries: Entries, group: list[int], settings: PublishSettings) -> Blurred:
    """Work through the versions, and find what each entry of these variables is moved by."""
    values, owner = entries.values[:, group], entries.owner
    bases, is_moved = [np.zeros(values.shape[1:])], np.zeros(len(owner), np.bool_)
    is_bare = np.zeros(len(owner), np.bool_)
    for step in range(1, len(values)):
        (before, after), (was_open, is_open) = (
            values[step - 1 : step + 1],
            entries.is_open[step - 1 : step + 1],
        )
        # A prediction that comes or goes tells of its covariates, and covers no other change.
        goes, comes = (
            np.isnan(one).all(axis=0) & ~other
            for one, other in ((before, is_open), (after, was_open))
        )
        before = np.where(goes, entries.predicted[group], np.nan_to_num(before))
        after = np.where(comes, entries.predicted[group], np.nan_to_num(after))
        change, is_alone = after - before, goes | comes
        firms = [owner[is_alone & ~entries.waived]]
        firms += [
            exposed(entries.part[step], owner, entries.waived, np.abs(size) * ~is_alone, settings)
            for size in change
        ]
        is_new = np.isin(owner, np.concatenate(firms)) & change.any(axis=0) & ~is_moved
        room = np.where(was_open & is_open, entries.district_size[group], np.inf)
        base, is_covered = _base(before, after, room)
        bases.append(bases[-1] + np.where(is_new, base, change * is_moved))
        is_moved, is_bare = is_moved | is_new, is_bare | (is_new & ~is_covered)
    return Blurred(bases, is_bare)


def _base(before: Floats, after: Floats, room: Floats) -> tuple[Floats, Flags]:
    """Choose what to take the share of, and say whether it covers both the value and the change.

    Each choice is a sum of the firm's two sets of figures, so it keeps every identity. None may be
    larger than the ``room``: a thousandfold slip cannot be covered without spoiling its district.
    """
    choices = np.stack([after, after - before, before, before + after])
    needed = np.maximum(np.abs(after), np.abs(after - before)) * (after != before)
    cover = np.minimum(divide(np.abs(choices), needed, 1), 1).min(axis=1).round(9)
    cover[(np.abs(choices) > np.maximum(room, np.abs(after))).any(axis=1)] = -1
    best = cover.argmax(axis=0)
    return np.take_along_axis(choices, best[None, None], axis=0)[0], cover.max(axis=0) > 0.5


def held_answers(entries: Entries, count: int) -> tuple[Floats, Flags]:
    """Return a count's answers as they may be used, and which entries keep an earlier state.

    A yes cannot be moved by a share. So a change waits until its part has two of either answer.
    """
    values, is_open = entries.values[:, count], entries.is_open
    held, was_open, waits = values[0], is_open[0], np.zeros(values.shape[1], np.bool_)
    for step in range(1, len(values)):
        answer = np.where(
            is_open[step] & ~np.isnan(values[step]), values[step], np.where(was_open, held, np.nan)
        )
        is_same = np.isclose(held, values[step], equal_nan=True) & (was_open == is_open[step])
        tells, part = ~is_same & ~np.isnan(answer), entries.part[step]
        fewer = np.minimum(*(np.bincount(part, tells & (answer == side)) for side in (0, 1)))
        waits = tells & (fewer[part] < 2) & ~entries.waived
        held, was_open = (
            np.where(waits, held, values[step]),
            np.where(waits, was_open, is_open[step]),
        )
    return held, waits
