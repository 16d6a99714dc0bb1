"""Account for every column of the sample and the directory, with one warning at most for each."""

from collections.abc import Mapping

import polars as pl

from industrial_sae.inputs.columns.answers import Answers, as_status
from industrial_sae.inputs.columns.selection import (
    Selection,
    as_closure,
    as_misplaced_weight,
    as_sample_design,
    as_stratum,
    as_weight,
)
from industrial_sae.inputs.columns.unread import Unread, first_doubt, tell, unread_columns
from industrial_sae.inputs.survey.enterprise_answers import WHOLE_EMPLOYMENT, WHOLE_WEIGHT
from industrial_sae.inputs.survey.groupings import SECOND_NACE
from industrial_sae.inputs.survey.owners import lacks_owners, unread_owners
from industrial_sae.inputs.survey.row_statuses import STATUS
from industrial_sae.inputs.survey.sample import IMPUTED_HEADER
from industrial_sae.inputs.survey.status import ATYPICAL_FOR, RESERVED, variables_of
from industrial_sae.inputs.survey.stray_codes import category_doubt, code_doubt
from industrial_sae.notes import Note
from industrial_sae.reading.named_columns import note_unknown_names
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import fold
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.design import STRATUM

STANDARD = (*RESERVED, STRATUM, STATUS, WHOLE_EMPLOYMENT, WHOLE_WEIGHT)
PREFIXES = (ATYPICAL_FOR, IMPUTED_HEADER)
WHOLE_FRAME = 0.9  # of the directory's rows


def account_for_columns(
    readers: Mapping[str, Reader], directory: pl.DataFrame, sample: pl.DataFrame, settings: Settings
) -> None:
    """Warn of each column that seems to mean something other than the run takes it for."""
    note_unknown_names(readers.values())
    of_sample, of_directory = readers["sample"], readers["directory"]
    doubts = {of_sample: dict(of_sample.doubts), of_directory: dict[str, Note]()}
    if not of_sample.findings.faults:
        selection = Selection(of_sample, directory, sample, settings.take_all_from)
        doubts[of_sample] = _of_sample(selection, settings)
        doubts[of_directory] = _of_directory(of_directory, selection, settings)
        for header in doubts[of_directory]:  # its stratum needs no second warning in the sample
            if (doubt := doubts[of_sample].get(header)) and doubt.name.endswith("sample_stratum"):
                del doubts[of_sample][header]
    for reader, by_header in doubts.items():
        owners = unread_owners(reader) if by_header and lacks_owners(directory) else []
        for header, doubt in by_header.items():
            if header not in owners or header in reader.amounts:  # else it has its warning
                tell(reader, header, doubt, readers.values())


def _unread(reader: Reader, named: list[str]) -> list[Unread]:
    return [
        column
        for column in unread_columns(reader, [*STANDARD, *named])
        if not fold(column.header).startswith(PREFIXES)
    ]


def _of_sample(selection: Selection, settings: Settings) -> dict[str, Note]:
    reader = selection.reader
    # A count that was found is named after its column, as is one that the user declared so.
    counted = [text for name, text in settings.counts.items() if name not in reader.found_counts]
    named = [*settings.variables, *counted, *settings.share_by.values()]
    unread = _unread(reader, named)
    doubts = {c.header: first_doubt(c, (as_weight, as_sample_design), selection) for c in unread}
    amounts = [
        name
        for header, name in reader.amounts.items()
        if name not in ("weight", WHOLE_EMPLOYMENT, WHOLE_WEIGHT) and not doubts.get(header)
    ]
    counts = [name for name in variables_of(selection.sample) if name in settings.counts]
    is_whole_frame = len(reader.table.frame) >= WHOLE_FRAME * len(selection.directory)
    answers = Answers(
        reader,
        amounts or list(filter(reader.header, counts)),
        lambda: selection.sizes,
        is_whole_frame,
    )
    for column in unread:
        doubts[column.header] = doubts[column.header] or as_status(column, answers)
    for header, doubt in reader.doubts.items():
        doubts[header] = doubts.get(header) or doubt
    for name in amounts:
        header = reader.raw(name).name
        doubts[header] = (
            doubts.get(header)
            or category_doubt(reader, name, answers.sizes)
            or code_doubt(reader, name, answers.sizes)
        )
    return _without_spare_chances(reader, {h: doubt for h, doubt in doubts.items() if doubt})


def _without_spare_chances(reader: Reader, doubts: dict[str, Note]) -> dict[str, Note]:
    """Beside a column of weights, the chances matter only if they are taken for a variable."""
    if "column_meaning.weight" not in (doubt.name for doubt in doubts.values()):
        return doubts
    chances = [header for header, doubt in doubts.items() if doubt.name == "column_meaning.chance"]
    spare = {
        header: Note("column_meaning.spare", {}) for header in chances if header in reader.amounts
    }
    return {header: doubt for header, doubt in doubts.items() if header not in chances} | spare


def _of_directory(reader: Reader, selection: Selection, settings: Settings) -> dict[str, Note]:
    named = [
        *reader.amounts.values(),
        *settings.share_by.values(),
        *settings.groupings,
        SECOND_NACE,
    ]
    judges = (as_misplaced_weight, as_closure, as_stratum)
    return {
        column.header: doubt
        for column in _unread(reader, named)
        if (doubt := first_doubt(column, judges, selection))
    }
