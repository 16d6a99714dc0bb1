"""What a run's variables, sectors and areas are called, in one language."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import polars as pl

from industrial_sae.errors import counted, listed
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS
from industrial_sae.inputs.read import open_input
from industrial_sae.inputs.survey.groupings import SECOND, SECOND_NACE
from industrial_sae.inputs.survey.sectors import DIVISION, assign_sectors, standard_groupings
from industrial_sae.inputs.wording.labels import (
    FOLDER,
    SCALES,
    VARIABLE,
    Language,
    check_labels,
    codes_of,
    language_of,
    read_language,
)
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.base import LABELS
from industrial_sae.survey.names import ALL


@dataclass(frozen=True)
class Names:
    """The labels and units of a run, in one language."""

    language: Language
    given: Mapping[tuple[str, ...], str]  # by level, code and field of the labels table
    standard: Mapping[tuple[str, str], str]  # by level and code
    warnings: list[str]
    counts: Collection[str] = ()  # the variables whose unit is the establishment

    def label(self, level: str, code: str) -> str:
        """Return a code's label, or the code itself if it has none.

        ``level`` is "variable", an activity level or an area level.
        """
        return self._field(level, code, "label") or self.standard.get((level, code), code)

    def with_code(self, level: str, code: str) -> str:
        """Return the label with its code in front, for the office, whose commands take the code."""
        label = self.label(level, code)
        return label if f"{label} ".startswith(f"{code} ") else f"{code} {label}"

    def unit(self, variable: str) -> str | None:
        """Return a variable's unit, as the published tables show it."""
        of_count = self.language("name.establishments") if variable in self.counts else None
        return self._field(VARIABLE, variable, "unit") or of_count

    def unit_or_of_parts(self, variable: str, ratios: dict[str, tuple[str, str]]) -> str | None:
        """Return a variable's unit.

        A ratio without one has that of its parts, unless they cancel.
        """
        if (unit := self.unit(variable)) or variable not in ratios:
            return unit
        top, bottom = map(self.unit, ratios[variable])
        if not top or top == bottom:
            return None
        return f"{top} / {bottom or self.label(VARIABLE, ratios[variable][1])}"

    def title(self, variable: str) -> str:
        """Return a variable's label with its unit, for a heading."""
        label, unit = self.label(VARIABLE, variable), self.unit(variable)
        return f"{label} ({unit})" if unit else label

    def scale(self, variable: str) -> int | None:
        """Return what the office wants its printed figures divided by."""
        return SCALES.get(self.given.get((VARIABLE, variable, "shown_in"), ""))

    def _field(self, level: str, code: str, field: str) -> str | None:
        translated = self.given.get((level, code, f"{field}_{self.language.code}"))
        return translated or self.given.get((level, code, field))


def names_of(run: RunRecord, labels: "Source | None" = None, language: str | None = None) -> Names:
    """Return the run's names, with any further labels, and in another language if one is given.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, classification="nace2", language="es")
    >>> names_of(run).label("division", "31"), names_of(run).label("district", "Goierri")
    ('31 Muebles', 'Goierri')
    """
    inputs, table, findings = run.inputs, run.inputs.labels, Findings()
    name, wording = run.settings.language, inputs.language
    if language is not None:
        name, wording = language, read_language(language)
    say = language_of(name, wording)
    given = {} if table is None else {row[:3]: row[3] for row in table.rows()}
    if labels is not None:
        reader = open_input(labels, LABELS, run.settings.with_reading({}), findings)
        codes = codes_of(inputs.directory, inputs.sample, inputs.sectors, run.settings)
        added = check_labels(reader, codes, run.calibrate_by, run.settings.ratios).rows()
        # A new label also replaces the translations of the old one.
        renewed = {row[:3] for row in added}
        given = {
            key: text
            for key, text in given.items()
            if (*key[:2], key[2].split("_")[0]) not in renewed
        }
        given |= {row[:3]: row[3] for row in added}
    warnings = findings.notes.table().filter(severity="warning")["message"].to_list()
    standard = _standard_keys(run)
    if lacking := [k for k in say.lacking if not k.startswith("nace") or k in standard.values()]:
        warnings.append(
            f"{name} lacks {counted(len(lacking), 'entry', 'entries')}, taken from its fallback"
            f" language: {listed(lacking, 5)}. All are in {FOLDER / 'en.toml'}."
        )
    short = {at: f"{at[1]} {say(key)}" for at, key in standard.items() if key in say.entries}
    short |= {(ALL, ALL): say("name.all_activities"), ("region", ALL): say("name.region")}
    short[VARIABLE, EMPLOYMENT] = say("name.employment")
    counts = list(run.settings.counts)
    if UNITS not in run.variables:
        short[VARIABLE, UNITS] = say("name.establishments")
        counts.append(UNITS)
    return Names(say, given, short, warnings, counts)


def _standard_keys(run: RunRecord) -> dict[tuple[str, str], str]:
    """Return each standard sector's entry in a language file, in either classification."""
    directory, second = run.inputs.directory, run.settings.second_classification
    keys = _keys_in(run.inputs.sectors, run.settings.classification)
    if second and SECOND_NACE in directory:
        sectors = assign_sectors(None, factorize(directory[SECOND_NACE]).names, second)
        keys |= {(SECOND + at[0], at[1]): key for at, key in _keys_in(sectors, second).items()}
    return keys


def _keys_in(sectors: pl.DataFrame, revision: str | None) -> dict[tuple[str, str], str]:
    if revision is None:
        return {}
    # A user's grouping may have a standard one's name, and other activities under its codes.
    levels = [
        level
        for level, sector_of in standard_groupings(revision).items()
        if level in sectors
        and sectors[level].to_list() == list(map(sector_of.get, sectors[DIVISION]))
    ]
    table = revision.replace(".", "_")
    return {
        # Revision 2.1 kept the divisions of industry.
        (level, code): f"{'nace2' if (table, level) == ('nace2_1', DIVISION) else table}.{code}"
        for level in (DIVISION, *levels)
        for code in sectors[level].drop_nulls().unique(maintain_order=True)
    }
