"""Read a table of corrected, new and closed units, in the spelling of a checked directory."""

import polars as pl

from industrial_sae.errors import listed
from industrial_sae.inputs.corrections.sample import nothing_to_correct
from industrial_sae.inputs.survey.classification import divisions_of
from industrial_sae.inputs.survey.directory import COLUMNS, REQUIRED, RESIDUE
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.codes import find_code, full_codes
from industrial_sae.reading.values.keys import id_keys, match_names, matched_rows, usual_spellings
from industrial_sae.reading.values.labels import Labels, factorize
from industrial_sae.reading.values.spelling import MISSING
from industrial_sae.settings.yearly import Settings

CLOSED = "closed"


def read_changes(
    reader: Reader, old: pl.DataFrame, covariates: list[str], settings: Settings
) -> tuple[pl.DataFrame, pl.Series]:
    """The rows, blank where nothing changes; and which of them are closed."""
    reader.require("id")
    given = [name for name in (*COLUMNS[1:], *covariates) if reader.header(name)]
    if not given and not reader.header(CLOSED):
        raise nothing_to_correct(reader, [*COLUMNS[1:], *covariates, CLOSED])
    if unused := reader.others([*COLUMNS, *covariates, CLOSED]):
        reader.findings.notes.add(
            "warning",
            "correction_unused",
            f"{reader.table.name}: {listed(unused)} not in the directory, so left aside.",
        )
    ids = reader.ids()
    reader.findings.raise_faults()
    row, respelt = matched_rows(old["id"], ids, is_one_to_one=True)
    known = old["id"].gather(row).fill_null(ids)
    reader.note_changes(
        "info",
        "spelling",
        "id",
        "matched to the directory, reading",
        list(zip(ids[respelt], known[respelt], strict=True)),
    )
    reader.fault(
        "id",
        row.is_null() & id_keys(ids).is_in(id_keys(known.filter(row.is_not_null())).implode()),
        "is another spelling of an id of this table",
        "Keep one row for each establishment.",
    )
    numbers = [name for name in given if name == "employment" or name in covariates]
    reader.settle_decimal(numbers)
    rows = pl.DataFrame(
        {"id": known}
        | {
            name: reader.numbers(name) if name in numbers else _text(reader, name, old, settings)
            for name in given
        }
    )
    schema = dict.fromkeys(REQUIRED[:-1], pl.String) | {"employment": pl.Float64}
    rows = pl.concat([pl.DataFrame(schema=schema), rows], how="diagonal")
    homes = dict(old.select("district", "province").unique().cast(pl.String).rows())
    rows = rows.with_columns(
        pl.col("province").fill_null(
            pl.col("district").replace_strict(homes, default=None, return_dtype=pl.String)
        )
    )
    closed = (
        reader.flags(CLOSED) if reader.header(CLOSED) else pl.repeat(False, len(rows), eager=True)
    )
    whole = rows.select(pl.all_horizontal(pl.col(REQUIRED).is_not_null())).to_series()
    reader.fault(
        "id",
        row.is_null() & (closed | ~whole),
        "is not in the directory",
        "Correct the id. A new unit needs its nace, district and employment.",
    )
    if "district" in given:
        reader.fault(
            "district",
            rows["district"].is_not_null() & rows["province"].is_null(),
            "is no district of the run",
            "Correct it. A new district needs its province.",
        )
    if "employment" in given:
        reader.fault("employment", rows["employment"] < 0, "is negative", "Write 0 or more.")
    reader.findings.raise_faults()
    employment = pl.when(pl.col("employment") < RESIDUE).then(0.0).otherwise("employment")
    return rows.with_columns(employment=employment), closed


def _text(reader: Reader, name: str, old: pl.DataFrame, settings: Settings) -> pl.Series:
    """In the directory's spelling, where it has one."""
    if name == "enterprise":
        return _enterprises(reader, old)
    labels, known = reader.distinct(name, required=False), factorize(old[name]).names
    # R and SAS write a mark for a blank cell.
    if marks := [text for text in labels.names if text.lower() in MISSING and text not in known]:
        reader.note("info", "missing_mark", name, f"{listed(marks)} taken as missing.")
        labels = labels.renamed([None if text in marks else text for text in labels.names])
    if name == "nace":
        names = _codes(reader, labels, known, settings)
    else:
        spellings = zip(match_names(labels.names, known), usual_spellings(labels), strict=True)
        names = [own or usual for own, usual in spellings]
    if fresh := sorted(set(names) - set(known)):
        reader.note("warning", "new_code", name, f"new to the run: {listed(fresh)}.")
    pairs = list(zip(labels.names, names, strict=True))
    reader.note_changes("info", "spelling", name, "read", pairs)
    return labels.renamed(names).series().cast(pl.String)


def _codes(reader: Reader, labels: Labels, known: list[str], settings: Settings) -> list[str]:
    divisions, lengths = divisions_of(settings.classification), set(map(len, known))
    # Read among the run's own, which show whether a new code has lost a zero.
    digits = full_codes(
        [*labels.names, *known], None, reader.held_numbers("nace"), divisions
    ).digits
    codes = [
        find_code(text, known) or own or "" for text, own in zip(labels.names, digits, strict=False)
    ]
    sound = [len(code) in lengths and (not divisions or code[:2] in divisions) for code in codes]
    reader.fault(
        "nace",
        labels.where([not each for each in sound]),
        "is not an activity code like the run's",
        f"Write it in full, as text, such as {known[0]}.",
    )
    return [code or text for code, text in zip(codes, labels.names, strict=True)]


def _enterprises(reader: Reader, old: pl.DataFrame) -> pl.Series:
    given = reader.optional_text("enterprise")
    reader.refuse_rounded("enterprise", given)
    if "enterprise" not in old:
        return given
    known = old["enterprise"].drop_nulls().unique()
    row, respelt = matched_rows(known, given, is_one_to_one=False)
    names = known.gather(row).fill_null(given)
    pairs = list(zip(given[respelt], names[respelt], strict=True))
    reader.note_changes("info", "spelling", "enterprise", "read", pairs)
    return names
