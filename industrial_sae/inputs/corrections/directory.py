"""Lay corrected, new and closed units over a checked directory, and mend what follows from them."""

from dataclasses import replace

import polars as pl

from industrial_sae.inputs.auxiliary.covariates import (
    BY_ENTERPRISE,
    clean_covariate,
    covariate_names,
)
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.corrections.sample import nothing_to_correct
from industrial_sae.inputs.share_keys import KEY
from industrial_sae.inputs.survey.directory import COLUMNS, REQUIRED, RESIDUE
from industrial_sae.inputs.survey.groupings import (
    GROUP,
    SECOND_NACE,
    grouping_columns,
    second_codes,
)
from industrial_sae.inputs.survey.row_statuses import GONE, STATUS, read_statuses
from industrial_sae.inputs.survey.sectors import assign_sectors, divisions_of
from industrial_sae.inputs.survey.status import ORDER, model_employment
from industrial_sae.notes import Notes
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.codes import find_code, full_codes
from industrial_sae.reading.values.keys import (
    firm_keys,
    id_keys,
    match_names,
    matched_rows,
    usual_spellings,
)
from industrial_sae.reading.values.spelling import MISSING, Labels, factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Edit

CLOSED = "closed"


def read_changes(
    reader: Reader, old: pl.DataFrame, covariates: list[str], settings: Settings
) -> tuple[pl.DataFrame, pl.Series]:
    """Return the corrected rows, blank where nothing changes, and which of them are closed."""
    reader.require("id")
    given = [name for name in (*COLUMNS[1:], *covariates) if reader.header(name)]
    keys = [n.removeprefix(KEY) for n in old.columns if n.startswith(KEY)]
    keys = list(filter(reader.header, keys))
    groups = {n: n.removeprefix(GROUP) for n in grouping_columns(old)}
    groups = {column: name for column, name in groups.items() if reader.header(name)}
    status = read_statuses(reader, settings)
    if not (given or keys or groups or reader.header(CLOSED)) and status is None:
        raise nothing_to_correct(reader, [*COLUMNS[1:], *covariates, CLOSED])
    if unused := reader.others([*COLUMNS, *covariates, *keys, *groups.values(), CLOSED, STATUS]):
        reader.findings.notes.add(
            "correction_unused.not_in_directory", place=reader.table.name, names=unused
        )
    ids = reader.ids()
    reader.findings.raise_faults()
    row, respelt = matched_rows(old["id"], ids, is_one_to_one=True)
    known = old["id"].gather(row).fill_null(ids)
    reader.note_changes("spelling.ids", "id", list(zip(ids[respelt], known[respelt], strict=True)))
    reader.fault(
        "id",
        row.is_null() & id_keys(ids).is_in(id_keys(known.filter(row.is_not_null())).implode()),
        "is another spelling of an id of this table",
        "Keep one row for each establishment.",
    )
    numbers = [name for name in given if name == "employment" or name in covariates]
    reader.settle_decimal([*numbers, *keys])
    rows = pl.DataFrame(
        {"id": known}
        | {
            name: reader.numbers(name) if name in numbers else _text(reader, name, old, settings)
            for name in given
        }
        | {KEY + name: reader.numbers(name) for name in keys}
        | {
            column: second_codes(reader, settings)
            if column == SECOND_NACE
            else _text(reader, name, old.select(pl.col(column).alias(name)), settings)
            for column, name in groups.items()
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
    if status is not None:
        closed |= status.is_in(GONE).fill_null(False)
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
    """Read a column of codes or names, in the directory's spelling where it has one."""
    if name == "enterprise":
        return _enterprises(reader, old)
    labels, known = reader.distinct(name, required=False), factorize(old[name]).names
    # R and SAS write a mark for a blank cell.
    if marks := [text for text in labels.names if text.lower() in MISSING and text not in known]:
        reader.note("missing_mark", name, marks=marks)
        labels = labels.renamed([None if text in marks else text for text in labels.names])
    if name == "nace":
        names = _codes(reader, labels, known, settings)
    else:
        spellings = zip(match_names(labels.names, known), usual_spellings(labels), strict=True)
        names = [matched or usual for matched, usual in spellings]
    if fresh := sorted(set(names) - set(known)):
        reader.note("new_code", name, names=fresh)
    pairs = list(zip(labels.names, names, strict=True))
    reader.note_changes("spelling", name, pairs)
    return labels.renamed(names).series().cast(pl.String)


def _codes(reader: Reader, labels: Labels, known: list[str], settings: Settings) -> list[str]:
    divisions, lengths = divisions_of(settings.classification), set(map(len, known))
    # Read among the run's own, which show whether a new code has lost a zero.
    digits = full_codes(
        [*labels.names, *known], None, reader.held_numbers("nace"), divisions
    ).digits
    codes = [
        find_code(text, known) or full_code or ""
        for text, full_code in zip(labels.names, digits, strict=False)
    ]
    sound = [len(code) in lengths and (not divisions or code[:2] in divisions) for code in codes]
    reader.fault(
        "nace",
        labels.where([not is_sound for is_sound in sound]),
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
    reader.note_changes("spelling", "enterprise", pairs)
    return names


ROW = ":row"  # a name that no covariate has


def correct_directory(
    reader: Reader, sectors: Reader | None, inputs: Inputs, settings: Settings
) -> tuple[Inputs, list[Edit]]:
    """Return the inputs with the directory corrected, and the edits that this made.

    A blank cell, like a column that is left out, keeps what the directory has.
    """
    old, names = inputs.directory, covariate_names(inputs.covariates)
    old = old if inputs.covariates is None else old.hstack(inputs.covariates.select(names))
    rows, closed = read_changes(reader, old, names, settings)
    before = {row["id"]: row for row in old.join(rows, on="id", how="semi").to_dicts()}
    edits = [
        {"id": unit, "column": CLOSED, "before": False, "after": True}
        for unit in rows["id"].filter(closed)
    ]
    rows, gone = rows.filter(~closed), rows["id"].filter(closed)
    edits += [
        {"id": row["id"], "column": name.removeprefix(GROUP), "before": was, "after": value}
        for row in rows.to_dicts()
        for name, value in row.items()
        if name != "id" and value not in (None, was := before.get(row["id"], {}).get(name))
    ]
    text = ("nace", "province", "district")
    new = pl.concat(
        [
            old.with_columns(pl.col(text).cast(pl.String)),
            rows.join(old, on="id", how="anti", maintain_order="left"),
        ],
        how="diagonal",
    )
    new = new.update(rows, on="id").filter(~pl.col("id").is_in(gone.implode()))
    new = new.with_columns(factorize(new[name]).series().alias(name) for name in text)
    _require_one_province(reader, new)
    reader.findings.raise_faults()

    directory = new.drop(names)
    notes = Notes(inputs.notes.filter(~pl.col("kind").is_in(kinds_with("of_cleaning"))))
    shared = new
    if of_enterprises := inputs.sources.get("register", {}).get(BY_ENTERPRISE):
        shared = _shared_anew(old, new, of_enterprises.split("\n"), edits, inputs, settings)
    elif inputs.register is not None:
        shared = new.update(
            _listed_in(inputs.register, rows.join(old, on="id", how="anti")), on="id"
        )
    shared = shared.update(rows.select("id", *(n for n in names if n in rows)), on="id")
    cleaned = [clean_covariate(shared[name], directory, settings, notes) for name in names]

    def placed(rows: pl.DataFrame) -> pl.DataFrame:
        return directory.select(REQUIRED).join(rows.drop(REQUIRED[1:]), on="id").sort(ORDER)

    return replace(
        inputs,
        directory=directory,
        sample=placed(inputs.sample),
        by_establishment=None
        if inputs.by_establishment is None
        else placed(inputs.by_establishment),
        sectors=_sectors(
            reader, sectors, inputs.sectors, factorize(directory["nace"]).names, settings
        ),
        covariates=pl.concat(cleaned, how="horizontal") if cleaned else None,
        notes=notes.table(),
    ), edits


def _listed_in(register: pl.DataFrame, born: pl.DataFrame) -> pl.DataFrame:
    """Return the new units' covariates, from a register by id."""
    row, _ = matched_rows(register["id"], born["id"], is_one_to_one=True)
    return born.select("id").hstack([column.gather(row) for column in register.drop("id")])


def _require_one_province(reader: Reader, directory: pl.DataFrame) -> None:
    pairs = directory.select("district", "province").unique()
    if split := sorted(set(pairs.filter(pl.col("district").is_duplicated())["district"])):
        reader.refuse(
            "a district would lie in several provinces",
            "Leave the province out, or give the district too.",
            "province",
            split,
        )


def _shared_anew(
    old: pl.DataFrame,
    new: pl.DataFrame,
    names: list[str],
    edits: list[Edit],
    inputs: Inputs,
    settings: Settings,
) -> pl.DataFrame:
    """Share out each enterprise's covariates again, by its establishments' employment.

    This is done only where that changed, so that a value which an earlier correction gave stays
    elsewhere.
    """
    ids = [edit["id"] for edit in edits if edit["column"] in ("employment", "enterprise", CLOSED)]
    owner = _key(pl.coalesce(pl.col("^enterprise$"), "id"))
    changed = pl.concat(units.filter(pl.col("id").is_in(ids)).select(owner) for units in (old, new))
    is_changed = owner.is_in(changed.to_series().implode())
    then, now = (_with_owner(units.with_row_index(ROW).filter(is_changed)) for units in (old, new))
    totals = then.group_by("owner").agg(
        pl.when(pl.col(name).count() > 0).then(pl.sum(name)) for name in names
    )
    if inputs.register is not None:  # an enterprise that had no establishment until now
        listed = inputs.register.select(*names, owner=_key(pl.col("enterprise")))
        listed = listed.join(now, on="owner", how="semi").unique("owner", keep="none")
        totals = pl.concat([totals, listed.join(totals, on="owner", how="anti")], how="diagonal")
    now = now.drop(names).with_columns(x=model_employment(now["employment"].to_numpy(), settings))
    now = now.join(totals, on="owner", how="left", maintain_order="left")
    now = now.with_columns(pl.col(names) * (pl.col("x") / pl.col("x").sum().over("owner")))
    return new.with_columns(new[name].clone().scatter(now[ROW], now[name]) for name in names)


def _with_owner(units: pl.DataFrame) -> pl.DataFrame:
    """Add each unit's ``owner``, as the register would match it.

    A unit that names no enterprise is its own, unless others name its id.
    """
    if "enterprise" not in units:
        return units.with_columns(owner=_key(pl.col("id")))
    unit, firm = _key(pl.col("id")), _key(pl.col("enterprise"))
    named = unit.is_in(firm.drop_nulls().implode())
    return units.with_columns(owner=pl.coalesce(firm, pl.when(~named).then(unit)))


def _key(name: pl.Expr) -> pl.Expr:
    return name.map_batches(firm_keys, pl.String)


def _sectors(
    reader: Reader,
    given: Reader | None,
    old: pl.DataFrame,
    subclasses: list[str],
    settings: Settings,
) -> pl.DataFrame:
    """Return the sectors table for the corrected directory's subclasses.

    A new subclass is placed by the given table, or with the codes that are nearest to it.
    """
    fresh = sorted(set(subclasses) - set(old["nace"]))
    rows = [old.filter(pl.col("nace").is_in(subclasses))]
    placed = _placed(given, old, fresh, settings.classification) if fresh else old
    for code in fresh:
        row = placed.filter(nace=code)
        prefixes = (
            old.filter(pl.col("nace").str.starts_with(code[:length]))
            for length in range(len(code), 1, -1)
        )
        near = next((table for table in prefixes if len(table)), old.clear())
        for name in (name for name in old.columns if name not in row):
            if near[name].n_unique() == 1:
                row = row.with_columns(near[name].head(1))
                reader.note("new_code.placed", "nace", code=code, group=near[name][0])
            else:
                reader.refuse(
                    f"the new subclass {code} has no sector in '{name}'",
                    "Give the sectors table, with --sectors.",
                    "nace",
                )
        rows.append(row)
    reader.findings.raise_faults()
    return pl.concat(table.select(old.columns) for table in rows).sort("nace")


def _placed(
    given: Reader | None, old: pl.DataFrame, fresh: list[str], classification: str | None
) -> pl.DataFrame:
    """Return the new subclasses' sectors, from the given table and the standard groupings.

    A user's grouping may have a standard one's name, and the standard then says nothing of it.
    """
    standard = assign_sectors(None, old["nace"].to_list(), classification)
    return assign_sectors(given, fresh, classification).drop(
        name
        for name in standard.columns
        if name in old
        and not old[name].equals(standard[name])
        and not (given and given.header(name))
    )
