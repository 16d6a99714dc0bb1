"""Read and check the input tables together."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.auxiliary.correspondence import check_correspondence, note_second_codes
from industrial_sae.inputs.auxiliary.covariates import read_covariates
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.columns.accounting import account_for_columns
from industrial_sae.inputs.formulas.completing import complete_controls
from industrial_sae.inputs.share_keys import with_keys
from industrial_sae.inputs.survey import controls as controls_table
from industrial_sae.inputs.survey import directory as directory_table
from industrial_sae.inputs.survey.coherence import (
    check_control_units,
    check_currencies,
    check_misplaced,
    check_repeated_answers,
    choice_faults,
    settled,
    small_weights_amiss,
)
from industrial_sae.inputs.survey.controls import Controlled, check_controls, grouping_of
from industrial_sae.inputs.survey.counts import impossible_controls
from industrial_sae.inputs.survey.directory import check_directory
from industrial_sae.inputs.survey.groupings import with_groupings
from industrial_sae.inputs.survey.owners import UNREAD_OWNER, lacks_owners, unread_owners
from industrial_sae.inputs.survey.row_statuses import without_departed
from industrial_sae.inputs.survey.sample import check_sample
from industrial_sae.inputs.survey.sectors import assign_sectors
from industrial_sae.inputs.survey.status import FLAGS, variables_of
from industrial_sae.inputs.wording.labels import check_labels, codes_of, read_language
from industrial_sae.reading.reader import Reader, table_of
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.spelling import factorize, fold, pairs_in_use
from industrial_sae.settings.base import CORRESPONDENCE, LABELS, ReadSettings
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.design import STRATUM

REQUIRED = {
    "directory": directory_table.REQUIRED,
    "sample": ("id|enterprise",),
    "controls": controls_table.REQUIRED,
    "sectors": ("nace",),
    "register": ("id|enterprise",),
    LABELS: ("kind", "code"),
    CORRESPONDENCE: (),
}


@dataclass
class Reading:
    """A reading holds the tables as far as they could be read, and what was found in them."""

    settings: Settings  # with names in the data's own spelling
    findings: Findings = field(default_factory=Findings)
    readers: dict[str, Reader] = field(default_factory=dict)
    directory: pl.DataFrame | None = None
    sample: pl.DataFrame | None = None
    by_establishment: pl.DataFrame | None = None
    by_enterprise: pl.DataFrame | None = None
    sectors: pl.DataFrame | None = None
    controls: pl.DataFrame | None = None
    covariates: pl.DataFrame | None = None
    register: pl.DataFrame | None = None
    labels: pl.DataFrame | None = None
    language: pl.DataFrame | None = None
    correspondence: pl.DataFrame | None = None

    def inputs(self) -> Inputs:
        """Return the cleaned inputs, or raise all the faults that were found."""
        self.findings.raise_faults()
        assert self.directory is not None and self.sample is not None and self.sectors is not None
        origins = {role: origin(reader) for role, reader in self.readers.items()}
        for role in ("directory", "sample") if lacks_owners(self.directory) else ():
            if headers := unread_owners(self.readers[role]):
                origins[role][UNREAD_OWNER] = "\n".join(headers)
        notes = self.findings.notes.table()
        tables = self.directory, self.sample, self.sectors, self.controls
        return Inputs(
            *tables,
            notes,
            origins,
            self.covariates,
            labels=self.labels,
            language=self.language,
            register=self.register,
            by_establishment=self.by_establishment,
            by_enterprise=self.by_enterprise,
            correspondence=self.correspondence,
        )


def read_inputs(sources: dict[str, "Source | None"], settings: Settings) -> tuple[Inputs, Settings]:
    """Return the cleaned inputs and the settings as the data settle them, or raise every fault."""
    reading = read_tables(sources, settings)
    return reading.inputs(), reading.settings


def open_input(source: Source, role: str, settings: ReadSettings, findings: Findings) -> Reader:
    """Open one input table by its role, such as "directory"."""
    return Reader(source, role, REQUIRED[role], settings, findings)


def read_tables(sources: dict[str, "Source | None"], settings: Settings) -> Reading:
    """Read every table as far as it can be read, and collect its faults without raising them."""
    read = Reading(settings)
    findings, readers = read.findings, read.readers
    for role, source in sources.items():
        with findings.collecting():
            if source is not None:
                readers[role] = open_input(source, role, settings, findings)
            elif role in ("directory", "sample"):
                remedy = f"Name it in survey.toml, or with --{role}."
                raise InputError(Fault(role, "is not given", remedy))
    if not findings.faults:
        findings.faults += _unused_mappings(readers, settings)

    with findings.collecting():
        read.language = read_language(settings.language)

    # Each step runs if those that it needs gave a table, even one with faulty rows.
    listed = None
    with findings.collecting():
        if "directory" in readers:
            readers["directory"], listed = without_departed(
                readers["directory"], readers.get("sample"), settings
            )
            named = [name for names in settings.covariates.values() for name in names]
            read.directory = check_directory(readers["directory"], settings.classification, named)
            read.directory = with_groupings(readers["directory"], read.directory, settings)
    with findings.collecting():
        if CORRESPONDENCE in readers:
            read.correspondence = check_correspondence(readers[CORRESPONDENCE])
        if read.directory is not None and not findings.faults:
            note_second_codes(read.directory, read.correspondence, settings, findings.notes)
    with findings.collecting():
        if read.directory is not None and (
            sources.get("register") is None or "register" in readers
        ):
            covariates = read_covariates(
                readers["directory"], readers.get("register"), read.directory, settings
            )
            read.covariates, read.register, settings = covariates
    subclasses = [] if read.directory is None else factorize(read.directory["nace"]).names
    with findings.collecting():
        if "sample" in readers:
            checked, settings = check_sample(readers["sample"], read.directory, settings, listed)
            read.sample, read.by_establishment, read.by_enterprise = checked
    with findings.collecting():
        if sources.get("sectors") is None or "sectors" in readers:
            read.sectors = assign_sectors(
                readers.get("sectors"), subclasses, settings.classification
            )
    if read.sample is None or read.directory is None:
        return read
    for role in ("directory", "sample") if lacks_owners(read.directory) else ():
        for header in unread_owners(readers[role]):
            readers[role].note("owner_unread", header)
    if readers["sample"].header(STRATUM) and not {"weight", STRATUM} & {
        *read.sample.columns,
        *read.directory.columns,
    }:
        readers["sample"].note("column_skipped.stratum", STRATUM)
    account_for_columns(readers, read.directory, read.sample, settings)
    check_misplaced(readers["directory"], read.directory, read.sample)
    if not findings.faults and (
        doubt := small_weights_amiss(read.directory, read.sample, settings)
    ):
        readers["sample"].note("weights", "weight", small=True, **doubt)
    if not findings.faults:
        check_repeated_answers(readers["sample"], read.directory, read.sample, settings)
    read.settings = settled(settings, read.directory, read.sample, subclasses)
    findings.faults += choice_faults(read.settings, read.directory, read.sample, subclasses)
    with findings.collecting():
        read.directory, read.settings = with_keys(
            readers["directory"], read.directory, read.sample, read.covariates, read.settings
        )
    with findings.collecting():
        if read.sectors is not None:
            grouping = calibration_grouping(read.sectors, settings)
            if "controls" in readers:
                _read_controls(read, readers["controls"], grouping)
    with findings.collecting():
        if read.sectors is not None and LABELS in readers and not findings.faults:
            codes = codes_of(read.directory, read.sample, read.sectors, read.settings)
            grouping = calibration_grouping(read.sectors, read.settings)
            read.labels = check_labels(readers[LABELS], codes, grouping, read.settings.ratios)
    return read


def _read_controls(read: Reading, reader: Reader, grouping: str) -> None:
    directory, sample, sectors = read.directory, read.sample, read.sectors
    assert directory is not None and sample is not None and sectors is not None
    if (
        read.settings.calibrate_by is None
        and (of_controls := grouping_of(reader, sectors)) != grouping
    ):
        grouping, read.settings = (
            of_controls,
            read.settings.model_copy(update={"calibrate_by": of_controls}),
        )
        reader.note("grouping", "sector", grouping=of_controls)
    read.controls = check_controls(reader, controlled(directory, sample, sectors, grouping))
    check_currencies(read.readers["sample"], reader)
    if not read.findings.faults:
        of_sectors = sectors.select("nace", sector=grouping)
        read.findings.faults += impossible_controls(
            read.controls, directory, sample, of_sectors, read.settings
        )
        read.controls = complete_controls(
            read.controls, variables_of(sample), read.settings, reader
        )
        of_subclass = dict(sectors.select("nace", grouping).rows())
        sector = pl.col("nace").cast(pl.String).replace_strict(of_subclass).alias("sector")
        sizes = directory.group_by("nace", "province").agg(pl.col("employment").clip(1).sum())
        sizes = sizes.group_by(sector, pl.col("province").cast(pl.String)).agg(
            pl.col("employment").sum()
        )
        check_control_units(reader, read.controls, sample, sample.select(sector).to_series(), sizes)


def _unused_mappings(readers: dict[str, Reader], settings: Settings) -> Iterator[Fault]:
    """Yield a fault for each mapping of an optional column that no table has.

    A misspelt mapping of an optional column, such as the weight, would change the figures.
    """
    for key in settings.columns:
        table = table_of(key)
        name = key.partition(".")[2] if table else key
        home = table or ("directory" if name == "enterprise" else "sample")
        if home not in readers or any(name in names for names in REQUIRED.values()):
            continue
        places = [readers[home]] if table or name in ("weight", *FLAGS) else readers.values()
        if name not in ("variable", "total") and not any(r.header(name) for r in places):
            yield readers[home].headers.missing(name)


def origin(reader: Reader) -> dict[str, str | None]:
    """Return what a run records of an input: its name, its hash, and how it was understood."""
    return {"name": reader.table.name, "sha256": reader.table.sha256, **reader.understood}


def calibration_grouping(sectors: pl.DataFrame, settings: Settings) -> str:
    """Return the column of the sectors table whose totals are controlled; by default the first."""
    groupings = sectors.columns[1:]
    if settings.calibrate_by is None:
        return groupings[0]
    for name in groupings:
        if fold(name) == fold(settings.calibrate_by):
            return name
    problem = f"there is no grouping '{settings.calibrate_by}'"
    raise InputError(Fault("calibrate_by", problem, suggest(settings.calibrate_by, groupings)))


def controlled(
    directory: pl.DataFrame, sample: pl.DataFrame, sectors: pl.DataFrame, grouping: str
) -> Controlled:
    """Return what controls may be given for: the variables, and the sectors in each province."""
    nace, province = factorize(directory["nace"]), factorize(directory["province"])
    sector = sectors[grouping].to_list()
    pairs = {
        (sector[subclass], province.names[area])
        for subclass, area, _ in pairs_in_use(nace, province).tolist()
        if sector[subclass] is not None
    }
    return Controlled(variables_of(sample), grouping, pairs)
