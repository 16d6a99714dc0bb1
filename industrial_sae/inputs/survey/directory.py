"""Check the directory: every establishment, with its subclass, area and employment."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl

from industrial_sae.errors import counted, listed
from industrial_sae.inputs.survey.qualifiers import require_one_revision
from industrial_sae.inputs.survey.sectors import divisions_of
from industrial_sae.inputs.survey.stray_codes import note_codes
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import (
    BLANK,
    Labels,
    as_text,
    factorize,
    fold,
    pairs_in_use,
)
from industrial_sae.support.types import Integers
from industrial_sae.survey.design import STRATUM

REQUIRED = ("id", "nace", "province", "district", "employment")
RESIDUE = 1e-5  # of rounding: less than a minute's work in a year
COLUMNS = (*REQUIRED, "enterprise")
MOST_CLASSES = 16
NO_ACTIVITY = re.compile("0+|9{3,}[89]|999|8{4,}")  # in no classification


def check_directory(
    reader: Reader, classification: str | None = None, variables: Sequence[str] = ()
) -> pl.DataFrame:
    """Return the directory, typed and under the standard column names. Faults go to the reader."""
    reader.require(*REQUIRED)
    divisions = divisions_of(classification)
    ids, nace = reader.ids(), reader.codes("nace", divisions)
    if divisions:
        reader.fault(
            "nace",
            nace.where([code[:2] not in divisions for code in nace.names]),
            f"is in no division of {classification}",
            "Correct the code, or check 'classification'. If zeros were lost, give --digits.",
        )
    province = reader.labels("province")
    district = reader.labels("district", within=province)
    reader.settle_decimal(["employment", *variables], reader.others([*COLUMNS, *variables]))
    _require_one_province(reader, district, province)
    employment = reader.numbers("employment", required=True)
    if (residue := (employment != 0) & (employment.abs() < RESIDUE)).any():
        reader.note("residue", "employment", count=int(residue.sum()), limit=RESIDUE)
        employment = employment.set(residue, 0.0)
    reader.fault("employment", employment < 0, "is negative", "Write 0 or more.")
    if not _note_size_codes(reader, employment):
        note_codes(reader, "employment")
    _note_dormant_codes(reader, nace)
    require_one_revision(reader, classification)
    columns = {
        "id": ids,
        "nace": nace.series(),
        "province": province.series(),
        "district": district.series(),
        "employment": employment,
    }
    if reader.header("enterprise"):
        columns["enterprise"] = reader.optional_text("enterprise")
        reader.refuse_rounded("enterprise", columns["enterprise"])
    if reader.header(STRATUM) and reader.header(STRATUM) not in map(reader.header, variables):
        columns[STRATUM] = reader.optional_labels(STRATUM).series().cast(pl.String)
    return pl.DataFrame(columns)


def _note_dormant_codes(reader: Reader, nace: Labels) -> None:
    """Warn of activity codes that stand for no activity, unless a status sets their rows apart."""
    if not (codes := list(filter(NO_ACTIVITY.fullmatch, nace.names))):
        return
    rows = nace.where([code in codes for code in nace.names])
    if reader.header("status") and not rows.all():
        status = factorize(reader.raw("status")).index + 1
        rows &= status == np.bincount(status[~rows]).argmax()
    if rows.any():
        reader.note("code_undeclared.activity", "nace", codes=codes, count=int(rows.sum()))


def _note_size_codes(reader: Reader, employment: pl.Series) -> bool:
    """Warn if employment seems to hold the codes of size classes, and return whether it does.

    It then has few values: written as codes, numbered in runs, or under a header that says so.
    """
    if employment.head(1000).n_unique() > MOST_CLASSES:
        return False
    values, header = employment.drop_nulls().unique().sort(), fold(reader.raw("employment").name)
    if not 3 <= len(values) <= min(MOST_CLASSES, len(employment) / 5):
        return False
    steps = values.diff().drop_nulls()
    is_padded = as_text(reader.raw("employment").unique()).str.contains("^0[0-9]").any()
    # A true count thins out before it jumps, and ten classes would leave no large unit.
    sizes = employment.value_counts().drop_nulls().sort(employment.name)["count"]
    jumps = (steps > 5) & (sizes.head(-1) >= 5) & (values.head(-1) < 10)
    is_run = (steps == 1).sum() >= len(steps) / 2 and len(employment) >= 100
    is_numbered = is_run and (jumps.any() or values[-1] < 10)
    if (
        is_padded
        or is_numbered
        or re.search("band|class|tramo|estrato|tranche|code|codigo", header)
    ):
        reader.note(
            "size_codes", "employment", codes=listed([f"{n:g}" for n in values], MOST_CLASSES)
        )
        return True
    return False


def _require_one_province(reader: Reader, district: Labels, province: Labels) -> None:
    homes = defaultdict(list)
    for of_district, of_province, count in pairs_in_use(district, province).tolist():
        homes[of_district].append((of_province, count))

    def describe(of_district: int, of_province: int, count: int) -> str:
        first = int(np.argmax((district.index == of_district) & (province.index == of_province)))
        where = f"row {reader.table.row_number(first)}, id {reader.raw('id')[first]}"
        return f"{province.names[of_province]} ({counted(count, 'row')}, first at {where})"

    records = [
        f"{district.names[at]}: " + " and ".join(describe(at, *home) for home in provinces)
        for at, provinces in homes.items()
        if len(provinces) > 1
    ]
    if records:
        reader.refuse(
            f"{counted(len(records), 'district lies', 'districts lie')} in several provinces",
            "Correct the province of those rows. If these are different districts that share"
            " a code, make the codes distinct by putting the province in front, as in 01-02.",
            "district",
            records,
        )


def directory_rows(directory: pl.DataFrame, ids: pl.Series) -> Integers:
    """Return each id's row, or BLANK if the directory lacks it."""
    known, rows = directory["id"], np.full(len(ids), BLANK)
    # Joining texts is slow, so the rows are sifted and matched by their hashes.
    of_ids, of_known = (column.hash().to_numpy().view(np.int64) for column in (ids, known))
    is_wanted = np.zeros(16 << len(ids).bit_length(), np.bool_)
    is_wanted[of_ids & (len(is_wanted) - 1)] = True
    near = np.flatnonzero(is_wanted[of_known & (len(is_wanted) - 1)])
    if len(near):
        near = near[np.argsort(of_known[near])]
        row = near.take(np.searchsorted(of_known[near], of_ids), mode="clip")
        is_same = ids.eq(known.gather(row)).fill_null(False).to_numpy()
        rows[is_same] = row[is_same]
        for at in np.flatnonzero(~is_same & (of_known[row] == of_ids)).tolist():  # a shared hash
            found = None if ids[at] is None else known.index_of(ids[at])
            rows[at] = BLANK if found is None else found
    return rows
