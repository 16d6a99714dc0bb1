"""Notice an enterprise's total that stands on one establishment, beside others without a value.

Each such answer is either the establishment's own or the whole enterprise's. The two explain its
amount per head differently well, and a mixture's likelihood ratio says whether any is the latter.
"""

import numpy as np
import polars as pl

from industrial_sae.inputs.survey.status import ENTERPRISE, variables_of
from industrial_sae.notes import Notes
from industrial_sae.reading.values.keys import quick_keys
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.design import UNLIKELY

FREEDOM = 5  # of Student's t, for the logs of amounts per head
FEWEST = 10  # answers, to show what is usual
MIXTURES = np.geomspace(0.01, 1, 12)  # shares of such answers that may be totals


def note_head_office_answers(
    notes: Notes,
    directory: pl.DataFrame,
    sample: pl.DataFrame,
    owners: pl.Series,
    settings: Settings,
) -> None:
    """Warn of answers that seem to be whole enterprises'. ``owners`` has each sampled unit's."""
    staff = pl.col("employment").clip(settings.zero_employment)
    # A large establishment that the sample lacks was asked too.
    absent = directory.filter(pl.col("employment") >= settings.take_all_from)
    absent = absent.join(sample.select("id"), on="id", how="anti").select(
        owner="enterprise", x=staff
    )
    is_open = ~pl.col("closed") if "closed" in sample else pl.lit(True)
    is_open &= pl.col(ENTERPRISE).is_null() if ENTERPRISE in sample else True
    amounts = [name for name in variables_of(sample) if name not in settings.counts]
    values = sample.select(amounts).to_numpy().T
    units = sample.select(owner=owners, x=staff, row=pl.int_range(pl.len()), is_open=is_open)
    units = pl.concat([units.filter("is_open"), absent], how="diagonal")
    units = units.with_columns(key=quick_keys(pl.col("owner"))).drop_nulls("key")
    plants = units.filter(pl.col("key").is_duplicated())
    if plants.is_empty():
        return
    firm = plants["key"].rank("dense").to_numpy() - 1
    row, x = plants["row"].fill_null(-1).to_numpy(), plants["x"].to_numpy()
    whole, all_x = np.bincount(firm, x)[firm], sample.select(staff).to_series().to_numpy()
    for name, y in zip(amounts, np.abs(np.nan_to_num(values)), strict=True):
        of_plants = np.append(y, 0)[row]
        alone = np.flatnonzero((of_plants > 0) & (np.bincount(firm, of_plants > 0)[firm] == 1))
        # Where many have none of an amount, a zero beside it is no sign.
        if not len(alone) or np.count_nonzero(values[amounts.index(name)] == 0) > np.count_nonzero(
            y
        ):
            continue
        is_peer = y > 0
        is_peer[row[alone]] = False
        is_total = _are_totals(y, all_x, is_peer, sample["nace"], row[alone], whole[alone])
        if is_total.any():
            names = plants["owner"].gather(alone[is_total]).sort().to_list()
            notes.add("head_office_answer", variable=name, count=len(names), owners=names)


def _are_totals(
    y: Floats, x: Floats, is_peer: Flags, nace: pl.Series, row: Integers, whole: Floats
) -> Flags:
    """Mark those of the answers in these rows that fit their enterprises' ``whole`` employment."""
    if np.count_nonzero(is_peer) < FEWEST:
        return np.zeros(len(row), np.bool_)
    log, size = np.log(np.where(y > 0, y, 1) / x), np.log(x)
    slope = np.polyfit(size[is_peer], log[is_peer], 1)[0] if np.ptp(size[is_peer]) else 0.0
    slope = float(np.clip(slope, 0, 0.5))  # larger firms have more per head, and never far less
    rows = pl.DataFrame({"log": log - slope * size, "is_peer": is_peer, "nace": nace})
    of_peers, division = pl.when("is_peer").then("log"), pl.col("nace").cast(pl.String).str.head(2)
    usual = pl.when(of_peers.count() >= FEWEST / 2).then(of_peers.median())
    residual = (
        rows.select(pl.col("log") - pl.coalesce(usual.over(division), usual)).to_series().to_numpy()
    )
    spread = max(1.4 * float(np.median(np.abs(residual[is_peer]))), 0.05)
    own, as_whole = (
        -(FREEDOM + 1) / 2 * np.log1p((miss / spread) ** 2 / FREEDOM)
        for miss in (residual[row], residual[row] - np.log(whole / x[row]))
    )
    odds = MIXTURES[:, None] * np.exp(as_whole - own)
    evidence = np.log(1 - MIXTURES[:, None] + odds).sum(axis=1)
    best = int(evidence.argmax())
    return np.asarray((evidence[best] > -np.log(UNLIKELY)) & (odds[best] > 1 - MIXTURES[best]))
