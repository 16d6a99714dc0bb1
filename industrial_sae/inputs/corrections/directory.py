"""Lay corrected, new and closed units over a checked directory, and mend what follows from it."""

from dataclasses import replace

import polars as pl

from industrial_sae.inputs.auxiliary.covariates import clean_covariate, covariate_names
from industrial_sae.inputs.auxiliary.register import BY_ENTERPRISE
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.corrections.directory_changes import CLOSED, read_changes
from industrial_sae.inputs.survey.columns import ORDER
from industrial_sae.inputs.survey.directory import REQUIRED
from industrial_sae.inputs.survey.sectors import assign_sectors
from industrial_sae.inputs.survey.status import model_employment
from industrial_sae.notes import Notes
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import firm_keys, matched_rows
from industrial_sae.reading.values.labels import factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Edit

ROW = ":row"  # a name that no covariate has
OF_COVARIATES = ("covariate_doubted", "covariate_empty")


def correct_directory(
    reader: Reader, sectors: Reader | None, inputs: Inputs, settings: Settings
) -> tuple[Inputs, list[Edit]]:
    """A blank cell, like a column that is left out, keeps what the directory has."""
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
        {"id": row["id"], "column": name, "before": was, "after": value}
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
    notes = Notes(inputs.notes.filter(~pl.col("kind").is_in(OF_COVARIATES)))
    shared = new
    if of_enterprises := inputs.sources.get("register", {}).get(BY_ENTERPRISE):
        shared = _shared_anew(old, new, of_enterprises.split("\n"), edits, inputs, settings)
    elif inputs.register is not None:
        shared = new.update(
            _listed_in(inputs.register, rows.join(old, on="id", how="anti")), on="id"
        )
    shared = shared.update(rows.select("id", *(n for n in names if n in rows)), on="id")
    cleaned = [clean_covariate(shared[name], directory, settings, notes) for name in names]
    answers = inputs.sample.drop(REQUIRED[1:])
    sample = directory.select(REQUIRED).join(answers, on="id").sort(ORDER)
    return replace(
        inputs,
        directory=directory,
        sample=sample,
        sectors=_sectors(
            reader, sectors, inputs.sectors, factorize(directory["nace"]).names, settings
        ),
        covariates=pl.concat(cleaned, how="horizontal") if cleaned else None,
        notes=notes.table(),
    ), edits


def _listed_in(register: pl.DataFrame, born: pl.DataFrame) -> pl.DataFrame:
    """The new units' covariates, from a register by id."""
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
    """An enterprise's covariates follow its establishments' employment.

    Only where that changed, so that a value which an earlier correction gave stays elsewhere.
    """
    ids = [edit["id"] for edit in edits if edit["column"] in ("employment", "enterprise", CLOSED)]
    owner = _key(pl.coalesce(pl.col("^enterprise$"), "id"))
    changed = pl.concat(each.filter(pl.col("id").is_in(ids)).select(owner) for each in (old, new))
    is_changed = owner.is_in(changed.to_series().implode())
    then, now = (_with_owner(each.with_row_index(ROW).filter(is_changed)) for each in (old, new))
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
    """As in the register: one that names no enterprise is its own, unless others name its id."""
    if "enterprise" not in units:
        return units.with_columns(owner="id")
    own, firm = _key(pl.col("id")), _key(pl.col("enterprise"))
    named = own.is_in(firm.drop_nulls().implode())
    return units.with_columns(owner=pl.coalesce(firm, pl.when(~named).then(own)))


def _key(name: pl.Expr) -> pl.Expr:
    return name.map_batches(firm_keys, pl.String)


def _sectors(
    reader: Reader,
    given: Reader | None,
    old: pl.DataFrame,
    subclasses: list[str],
    settings: Settings,
) -> pl.DataFrame:
    """A new subclass is placed by the given table, or with the codes that are nearest to it."""
    fresh = sorted(set(subclasses) - set(old["nace"]))
    rows = [old.filter(pl.col("nace").is_in(subclasses))]
    placed = _placed(given, old, fresh, settings.classification) if fresh else old
    for code in fresh:
        row = placed.filter(nace=code)
        prefixes = (
            old.filter(pl.col("nace").str.starts_with(code[:length]))
            for length in range(len(code), 1, -1)
        )
        near = next((each for each in prefixes if len(each)), old.clear())
        for name in (name for name in old.columns if name not in row):
            if near[name].n_unique() == 1:
                row = row.with_columns(near[name].head(1))
                reader.note(
                    "warning",
                    "new_code",
                    "nace",
                    f"{code} is put in {near[name][0]}, like its neighbours. If that is wrong,"
                    " give --sectors.",
                )
            else:
                reader.refuse(
                    f"the new subclass {code} has no sector in '{name}'",
                    "Give the sectors table, with --sectors.",
                    "nace",
                )
        rows.append(row)
    reader.findings.raise_faults()
    return pl.concat(each.select(old.columns) for each in rows).sort("nace")


def _placed(
    given: Reader | None, old: pl.DataFrame, fresh: list[str], classification: str | None
) -> pl.DataFrame:
    """A user's grouping may have a standard one's name. The standard says nothing of it."""
    standard = assign_sectors(None, old["nace"].to_list(), classification)
    return assign_sectors(given, fresh, classification).drop(
        name
        for name in standard.columns
        if name in old
        and not old[name].equals(standard[name])
        and not (given and given.header(name))
    )
