"""Check the sample: which columns are variables, their values, and each unit's directory row."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.formulas.completing import complete_sample
from industrial_sae.inputs.survey.counts import (
    comparisons,
    with_compared,
    with_counted,
    with_found_counts,
    with_numbers_read,
    yes_no_columns,
)
from industrial_sae.inputs.survey.directory import REQUIRED, directory_rows
from industrial_sae.inputs.survey.enterprise_answers import (
    STAFF,
    WHOLE_EMPLOYMENT,
    WHOLE_WEIGHT,
    are_by_enterprise,
    laid_over,
    matched_enterprises,
)
from industrial_sae.inputs.survey.qualifiers import require_like_amounts
from industrial_sae.inputs.survey.row_statuses import (
    IMPUTED,
    STATUS,
    Listed,
    are_selected,
    has_statuses,
    in_effect,
    read_statuses,
    statuses_in,
    with_listed,
    with_rows,
)
from industrial_sae.inputs.survey.status import (
    ATYPICAL_FOR,
    ENTERPRISE,
    FLAGS,
    IMPUTED_FOR,
    ORDER,
    RESERVED,
    SHARED_FOR,
    variables_of,
)
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.codes import find_code
from industrial_sae.reading.values.keys import id_candidates, match_name, matched_rows, nearest_id
from industrial_sae.reading.values.spelling import BLANK, as_text, fold
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.design import STRATUM

MOST_HINTS = 100  # each one searches the directory


def with_directory(reader: Reader, sample: pl.DataFrame, directory: pl.DataFrame) -> pl.DataFrame:
    """Return the sample with the directory's columns, and its spelling of each id."""
    ids, known = sample["id"], directory["id"]
    rows = directory_rows(directory, ids)
    unmatched = pl.Series(rows == BLANK) & ids.is_not_null()
    if unmatched.any() or (reader.held_numbers("id") and _has_leading_zeros(known)):
        ids = _respelt(reader, ids, known, unmatched)
        rows = directory_rows(directory, ids)
    row = pl.Series(rows).cast(pl.UInt32, strict=False)  # null where it is BLANK
    listed_as = [directory[name][row] for name in REQUIRED[1:]]
    return pl.DataFrame([ids.alias("id"), *listed_as, *sample.get_columns()[1:]])


def _has_leading_zeros(ids: pl.Series) -> bool:
    return bool(((ids > "0") & (ids < "1")).any())


def _respelt(reader: Reader, ids: pl.Series, known: pl.Series, unmatched: pl.Series) -> pl.Series:
    """Return the ids as the directory spells them, and record those with no single match."""
    candidates = id_candidates(ids, known)
    match_count, hints = candidates.list.len(), count()

    def hint(position: int) -> str:
        nearest = next(hints) < MOST_HINTS and nearest_id(ids[position], known)
        return f" (the nearest is '{nearest}')" if nearest else ""

    reader.fault(
        "id",
        unmatched & (match_count == 0),
        "is not in the directory",
        "Correct the id, or add the establishment to the directory.",
        hint,
    )
    changed = unmatched & (match_count == 1)
    # Where some ids were respelt, one that matches as it stands may have been respelt too.
    doubtful = unmatched | (bool(changed.any()) or reader.held_numbers("id"))
    reader.fault(
        "id",
        doubtful & (match_count > 1),
        "could be any of several ids of the directory",
        "Export the ids as text, spelt as in the directory.",
        lambda position: f" could be {' or '.join(candidates[position])}",
    )
    respelt = candidates.list.first().zip_with(changed, ids)
    reader.fault(
        "id",
        respelt.is_duplicated() & ~ids.is_duplicated(),
        "is another spelling of an id of the sample",
        "Keep one row for each establishment.",
    )
    pairs = list(zip(ids.filter(changed), respelt.filter(changed), strict=True))
    reader.note_changes("spelling.ids", "id", pairs)
    return respelt


def note_disagreements(reader: Reader, units: pl.DataFrame) -> None:
    """Note where the sample's own columns differ from the directory, which always wins."""
    for name in filter(reader.header, REQUIRED[1:]):
        if name == "employment" and _estimates_employment(reader):
            continue
        if name == "employment":
            cells = reader.cells(name)
            point, comma = (values.ne_missing(units[name]) for values in cells.read.values())
            differs = cells.filled & point & comma
        else:
            same = find_code if name == "nace" else match_name
            differs = _differs(as_text(reader.raw(name)), units[name].cast(pl.String), same)
        ids = units["id"].filter(differs & units[name].is_not_null())
        if len(ids):
            reader.note("sample_disagrees", name, count=len(ids), ids=ids.to_list())


def _differs(
    in_sample: pl.Series, listed_as: pl.Series, find: Callable[[str, list[str]], str | None]
) -> pl.Series:
    both = pl.DataFrame(
        {"given": in_sample.str.strip_chars().replace("", None), "listed": listed_as}
    )
    pairs = both.filter(pl.col("given") != pl.col("listed")).unique()
    differs = pl.Series("differs", [find(a, [b]) is None for a, b in pairs.rows()], pl.Boolean)
    both = both.join(
        pairs.with_columns(differs), on=both.columns, how="left", maintain_order="left"
    )
    return both["differs"].fill_null(False)


# A column counts as text, not as a variable with bad cells, below this share of numbers.
FEWEST_NUMBERS = 0.2
ALMOST_NUMBER = r"^\s*[-(]?[0-9][0-9., ]*\)?\s*(%|\*|[kKmM]?[€$]|[kKM]|mil)\s*$"


SURVEY_EMPLOYMENT = "survey_employment"  # the sample's own figure, as a variable
IMPUTED_HEADER = "imputed_"


class CheckedSample(NamedTuple):
    """The checked sample, and its two kinds of row if any enterprise answered as a whole."""

    sample: pl.DataFrame
    by_establishment: pl.DataFrame | None = None
    by_enterprise: pl.DataFrame | None = None


def check_sample(
    reader: Reader, directory: pl.DataFrame | None, settings: Settings, listed: Listed | None = None
) -> tuple[CheckedSample, Settings]:
    """Return the checked sample, and the settings, which now name every count.

    The sample has its directory columns, and an order that no input order changes. ``listed`` has
    the directory's statuses.
    """
    is_whole = are_by_enterprise(reader)
    settings = _with_survey_employment(reader, settings)
    headers = candidates = value_headers(reader, settings, bool(is_whole.any()))
    if not settings.variables:  # a stratum's number is no amount, unless it is asked for
        candidates = [name for name in candidates if reader.header(name) != reader.header(STRATUM)]
    variables, settings = variables_to_read(reader, candidates, settings)
    for key in settings.share_by.values():
        if (name := match_name(key, headers)) and not match_name(key, variables):
            reader.note("key_source", name)
            variables.append(name)
    rows = sample_columns(reader, variables, headers, settings, is_whole)
    settings = with_numbers_read(reader, variables, settings)
    stays = are_selected(reader, rows, variables, listed)
    if not stays.any():
        raise InputError(Fault(reader.table.name, "has no selected unit", "Check the statuses."))
    own_reader, is_whole = with_rows(reader, stays & ~is_whole), stays & is_whole
    sample = establishment_rows(own_reader, rows.filter(stays & ~is_whole), directory, settings)
    if directory is None:
        return CheckedSample(sample), settings
    sample = in_effect(reader, with_listed(sample, directory, variables, listed), variables)
    with reader.findings.collecting():
        sample = complete_sample(sample, variables, settings, own_reader, in_order=listed is None)
    checked = CheckedSample(sample)
    if is_whole.any():
        whole_reader = with_rows(reader, is_whole)
        enterprises = enterprise_rows(whole_reader, rows.filter(is_whole), directory, variables)
        if reader.findings.faults:  # which the sums of faulty rows would only add to
            raise InputError()
        numbers = map(whole_reader.table.row_number, range(len(enterprises)))
        source = reader.table.name, dict(zip(enterprises["id"], numbers, strict=True))
        laid = laid_over(
            sample, enterprises, directory, variables, settings, reader.findings, source
        )
        checked = CheckedSample(laid, sample.sort(ORDER), enterprises.sort("id"))
    _require_weights(reader, checked.sample, settings)
    sample = with_counts(checked.sample, variables, settings).sort(ORDER)
    return checked._replace(sample=sample), settings


def establishment_rows(
    reader: Reader, rows: pl.DataFrame, directory: pl.DataFrame | None, settings: Settings
) -> pl.DataFrame:
    """Give the rows by establishment their ids, and the directory's columns."""
    rows = rows.drop(STAFF, strict=False)
    if not reader.header("id") or reader.table.frame.is_empty():
        ids = (
            pl.DataFrame(schema={"id": pl.String})
            if directory is None
            else directory[list(REQUIRED)]
        )
        return ids.clear().hstack(rows)
    rows = pl.DataFrame([reader.ids().alias("id"), *rows])
    if directory is None:
        return rows
    rows = with_directory(reader, rows, directory)
    note_disagreements(reader, rows)
    return rows


def enterprise_rows(
    reader: Reader, rows: pl.DataFrame, directory: pl.DataFrame, variables: list[str]
) -> pl.DataFrame:
    """Give the rows by enterprise their names, as ``id``, and put their statuses into effect."""
    return in_effect(
        reader, pl.DataFrame([matched_enterprises(reader, directory), *rows]), variables
    )


def _require_weights(reader: Reader, sample: pl.DataFrame, settings: Settings) -> None:
    if "weight" not in sample or not (lacking := lacks_weight(sample, settings)).any():
        return
    lacks = pl.repeat(False, len(reader.table.frame), eager=True)
    units = sample.filter(lacking)
    for name, key in (("id", "id"), ("enterprise", ENTERPRISE)):
        if reader.header(name) and key in units:
            known = units[key].drop_nulls().unique()
            is_named = matched_rows(known, reader.text(name).fill_null(""), False)[0].is_not_null()
            lacks |= is_named & (are_by_enterprise(reader) == (name == "enterprise"))
    reader.fault(
        "weight",
        lacks & ~reader.unreadable("weight"),
        "is blank or not above zero for a small unit with values",
        "Give the sampling weight, or remove the column to weight by employment.",
    )


def with_counts(sample: pl.DataFrame, variables: list[str], settings: Settings) -> pl.DataFrame:
    """Add the counts that compare amounts. No share is compared, and what is imputed stays so."""
    sample = with_compared(sample, variables, settings)
    for name, comparison in comparisons(settings, variables).items():
        shared, imputed = (
            [mark + amount for amount in comparison.weights if mark + amount in sample]
            for mark in (SHARED_FOR, IMPUTED_FOR)
        )
        if shared:
            sample = sample.with_columns(
                pl.when(pl.all_horizontal(pl.col(shared).is_null())).then(name)
            )
        if imputed:
            sample = sample.with_columns(pl.any_horizontal(imputed).alias(IMPUTED_FOR + name))
    return sample


def _with_survey_employment(reader: Reader, settings: Settings) -> Settings:
    """Where ``variables`` names employment, give the sample's own figure a name of its own."""
    header, named = reader.header("employment"), match_name("employment", settings.variables)
    if not (header and named):
        return settings
    variables = tuple(SURVEY_EMPLOYMENT if name == named else name for name in settings.variables)
    columns = settings.columns | {f"sample.{SURVEY_EMPLOYMENT}": header}
    reader.settings = settings.model_copy(update={"variables": variables, "columns": columns})
    reader.lay_out(reader.table)
    reader.note("survey_employment", "employment", name=SURVEY_EMPLOYMENT)
    return reader.settings


def value_headers(reader: Reader, settings: Settings, by_enterprise: bool = False) -> list[str]:
    """Return the sample's columns that may be variables: all but reserved ones and marks."""
    reserved = [*RESERVED, *[STATUS] * has_statuses(reader, settings)]
    reserved += [WHOLE_WEIGHT] * bool(reader.header("enterprise"))
    names = reader.others([*reserved, *[WHOLE_EMPLOYMENT] * by_enterprise])
    if _estimates_employment(reader):
        names.append(SURVEY_EMPLOYMENT)
    marks = _imputed_marks(reader, names)
    return [name for name in names if not fold(name).startswith(ATYPICAL_FOR) and name not in marks]


def _estimates_employment(reader: Reader) -> bool:
    header = reader.header(SURVEY_EMPLOYMENT)
    return bool(header) and header == reader.header("employment")


def _imputed_marks(reader: Reader, names: list[str]) -> dict[str, str]:
    """Return each column that marks imputed values, with the header of those values.

    A column such as imputed_rent that holds amounts is a variable like any other.
    """
    marks = {}
    for name in (name for name in names if fold(name).startswith(IMPUTED_HEADER)):
        header = reader.header(fold(name).removeprefix(IMPUTED_HEADER))
        if header and (reader.raw(name).n_unique() <= 4 or not reader.cells(name).either.count()):
            marks[name] = header
    return marks


def sample_columns(
    reader: Reader,
    variables: list[str],
    candidates: list[str],
    settings: Settings,
    by_enterprise: pl.Series,
) -> pl.DataFrame:
    """Return the weight, status, flags and those of the variables that the table has."""
    others = reader.others(RESERVED)
    marks = [name for name in others if fold(name).startswith(ATYPICAL_FOR)]
    require_like_amounts(reader)
    amounts = [name for name in variables if name not in settings.counts]
    reader.settle_decimal(
        ["weight", WHOLE_WEIGHT, *amounts], [n for n in candidates if n not in variables]
    )
    columns = {"weight": reader.numbers("weight")} if reader.header("weight") else {}
    if by_enterprise.any() and reader.header(WHOLE_WEIGHT):
        of_whole = reader.numbers(WHOLE_WEIGHT).set(~by_enterprise, None)
        columns["weight"] = of_whole.fill_null(columns.get("weight", of_whole))
    columns |= {name: reader.flags(name) for name in FLAGS if reader.header(name)}
    columns |= _atypical_by_variable(reader, marks, variables, candidates)
    answered_in = yes_no_columns(settings)
    of_header = {reader.header(answered_in.get(name, name)): name for name in variables}
    for mark, header in _imputed_marks(reader, others).items():
        if header in of_header:
            columns[IMPUTED_FOR + of_header[header]] = _imputed(reader, mark, settings)
    if (status := read_statuses(reader, settings)) is not None:
        columns[STATUS] = status
    if by_enterprise.any() and reader.header(WHOLE_EMPLOYMENT):
        columns[STAFF] = reader.numbers(WHOLE_EMPLOYMENT)
        reader.fault(WHOLE_EMPLOYMENT, columns[STAFF] < 0, "is negative", "Write 0 or more.")
    return pl.DataFrame(columns | answers_in(reader, variables, settings))


def _imputed(reader: Reader, mark: str, settings: Settings) -> pl.Series:
    """Read a column that marks imputed values: by yes and no, or by the words of a status."""
    has_words = IMPUTED in settings.statuses or reader.as_yes_or_no(mark)[1].any()
    if has_words and IMPUTED in (status := statuses_in(reader, mark, settings, quiet=True)):
        return status.eq_missing(IMPUTED)
    return reader.flags(mark)


def answers_in(
    reader: Reader, variables: list[str], settings: Settings, required: bool = False
) -> dict[str, pl.Series]:
    """Read those of the variables that the table has. A yes is 1, and a no is 0."""
    answers, yes_no = {}, yes_no_columns(settings)
    for name in variables:
        if name not in settings.counts and reader.header(name):
            answers[name] = reader.numbers(name, required)
        elif name in yes_no and (column := reader.header(yes_no[name]) or reader.header(name)):
            answers[name] = reader.yes_or_no(column).cast(pl.Float64)
            reader.fault(column, answers[name].is_null() & required, "is missing", "Fill it in.")
    return answers


def variables_to_read(
    reader: Reader, candidates: list[str], settings: Settings
) -> tuple[list[str], Settings]:
    """Return the amounts and yes/no columns, and the settings, which then name every count."""
    settings = with_found_counts(reader, candidates, settings)
    counted = {*settings.counts, *yes_no_columns(settings).values()}
    named = tuple(name for name in settings.variables if not match_name(name, list(counted)))
    taken = set(map(reader.header, yes_no_columns(settings).values()))
    others = [name for name in candidates if reader.header(name) not in taken]
    amounts = []
    if named or not settings.variables:
        amounts = choose_variables(reader, others, settings.model_copy(update={"variables": named}))
    return with_counted(reader, amounts, candidates, settings), settings


def choose_variables(
    reader: Reader, candidates: list[str], settings: Settings, noun: str = "variable"
) -> list[str]:
    """Return the variables of the run: those that the settings name, or else those found."""
    if settings.variables:
        headers = set(map(reader.header, candidates))
        unknown = [name for name in settings.variables if reader.header(name) not in headers]
        reader.findings.faults += [
            Fault(reader.table.name, f"has no variable '{name}'", suggest(name, candidates))
            for name in unknown
        ]
        named = {reader.header(name): name for name in settings.variables if name not in unknown}
        return list(named.values())
    variables = [header for header in candidates if _is_variable(reader, header, noun)]
    if not variables and not settings.counts:
        problem = f"has no numeric column to {'estimate' if noun == 'variable' else 'use'}"
        raise InputError(Fault(reader.table.name, problem, "Add one beside the id."))
    return variables


def _is_variable(reader: Reader, header: str, noun: str) -> bool:
    cells = reader.cells(header)
    values = cells.either
    if not values.has_nulls() and len(values):
        return True
    numbers, unreadable = values.drop_nulls(), cells.filled & values.is_null()
    if not unreadable.any():
        if len(numbers):
            return True
        why = "column_skipped.empty"
    else:
        distinct = numbers.n_unique()
        others = reader.raw(header).filter(unreadable).cast(pl.String).unique()
        # Numbers with a unit or a percent sign are a variable's bad cells too.
        almost = int(others.str.contains(ALMOST_NUMBER).sum())
        if distinct + almost >= FEWEST_NUMBERS * (distinct + len(others)):
            return True
        why = "column_skipped.mostly_text" if len(numbers) else "column_skipped.text"
    reader.findings.notes.add(why, place=reader.table.name, header=header, noun=noun)
    return False


def _atypical_by_variable(
    reader: Reader, marks: list[str], variables: list[str], candidates: list[str]
) -> dict[str, pl.Series]:
    estimated = {fold(reader.header(name) or name): name for name in variables}
    estimated |= {fold(name): name for name in variables}
    columns = {}
    for header in marks:
        name = fold(header).removeprefix(ATYPICAL_FOR)
        if name in estimated:
            columns[ATYPICAL_FOR + estimated[name]] = reader.flags(header)
        elif name not in map(fold, candidates):
            reader.refuse("marks no variable", suggest(name, candidates), header)
    return columns


def lacks_weight(sample: pl.DataFrame, settings: Settings) -> pl.Series:
    """Mark the valid small units without a weight above zero; no other weight is ever used."""
    weight = sample["weight"]
    lacking = (sample["employment"] < settings.take_all_from) & (weight.is_null() | (weight <= 0))
    for flag in ("closed", "atypical"):
        if flag in sample:
            lacking &= ~sample[flag]
    if lacking.any() and (variables := variables_of(sample)):
        answered = pl.DataFrame([sample[name].is_not_null() for name in variables])
        lacking &= answered.sum_horizontal() > 0
    return lacking
