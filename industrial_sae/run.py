"""The entry points in Python: ``estimate`` makes a ``Run``, and ``load`` opens a stored one."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import polars as pl

from industrial_sae.archives.runs import archive_for, archive_of, kept, previous_for
from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.read import read_inputs
from industrial_sae.reading.table import Source
from industrial_sae.review.explain.figures import explain
from industrial_sae.review.explain.wording import Explanation
from industrial_sae.runs.recompute import corrected
from industrial_sae.runs.record import (
    FOR_REGROUPING,
    RunRecord,
    RunSource,
    find_subclass,
    new_provenance,
    other_method,
)
from industrial_sae.runs.store.folder import load_run, opened, save_run
from industrial_sae.runs.unchanged import method_notes
from industrial_sae.runs.versions import history_entry
from industrial_sae.settings.base import (
    CORRESPONDENCE,
    INPUT_TABLES,
    LABELS,
    ReadSettings,
    validated,
)
from industrial_sae.settings.keywords import ReadKeywords, RunKeywords
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import Override, Settings
from industrial_sae.survey.names import ALL

if TYPE_CHECKING:
    from industrial_sae.publishing.area_page import AreaPage
    from industrial_sae.review.explain.change import ChangeExplanation
    from industrial_sae.review.explain.total import TotalExplanation


class Run(RunRecord):
    """A run holds its tables, as polars frames, with the settings and inputs that gave them.

    ``estimates``, ``fits``, ``calibration``, ``survey``, ``cells``, ``error_terms``,
    ``factors``, ``size_measures``, ``ratios``, ``links``, ``weighted``, ``notes`` and
    ``parameters`` are described in docs/reference.md.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample)
    >>> run.estimates.filter(activity_level="all", area_level="province")["area"].n_unique()
    3
    """

    def __repr__(self) -> str:
        return (
            f"<Run: {counted(len(self.variables), 'variable')},"
            f" {counted(len(self.inputs.directory), 'establishment')},"
            f" {counted(len(self.estimates), 'estimate')}, {counted(len(self.notes), 'note')}>"
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the run to a new folder that only its owner can read.

        ``path`` names that folder, which ``load`` opens again.

        >>> import tempfile
        >>> import industrial_sae as sae
        >>> survey = sae.synthetic_survey(600)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sae.estimate(survey.directory, survey.sample).save(f"{folder}/2003")
        """
        save_run(self, Path(path))

    def unit_values(self) -> pl.DataFrame:
        """Return every establishment's id, and its calibrated answer or prediction.

        The table is confidential. Any sum of its values agrees with the run's totals. A single
        prediction is no measurement.

        >>> import industrial_sae as sae
        >>> survey = sae.synthetic_survey(600)
        >>> run = sae.estimate(survey.directory, survey.sample, variables="net_sales")
        >>> run.unit_values().shape
        (600, 2)
        """
        from industrial_sae.runs.fitted import RunEstablishments  # which loads numba

        values = RunEstablishments(self).calibrated(self.variables)
        return self.inputs.directory.select("id").hstack(
            [pl.Series(name, values[name]) for name in self.variables]
        )

    def explain(
        self,
        subclass: str | None = None,
        variable: str | None = None,
        *,
        sector: str | None = None,
        area: str | None = None,
        public: bool = False,
        released: str | PathLike[str] | None = None,
        earlier: RunSource | None = None,
        language: str | PathLike[str] | None = None,
    ) -> "Explanation | TotalExplanation | ChangeExplanation | AreaPage":
        """Show how one ``subclass``'s totals came about, for one ``variable`` or the first.

        Or it shows one published total: a ``sector`` in an ``area``. Left out, either means all.
        A group of the directory serves as either, and LEVEL=NAME says which level is meant. With an
        ``earlier`` run, it splits that total's change into its parts.

        With ``public``, it gives the ``area``'s page for the public instead. Its figures are those
        of the ``released`` folder, or else those that ``publish`` gives beside the ``earlier`` run.
        ``language`` is that page's: en, es or a .toml file.

        >>> import industrial_sae as sae
        >>> survey = sae.synthetic_survey(600)
        >>> run = sae.estimate(survey.directory, survey.sample)
        >>> steps = run.explain(run.fits["subclass"][0], "net_sales")
        >>> "Levels tried" in str(steps)
        True
        """
        require_one_reader(public, (subclass, variable, sector), (released, language))
        if public:
            from industrial_sae.publishing.area_page import area_page

            return area_page(self, str(area or ALL), released, earlier, language)
        if earlier is not None and (sector is None or subclass is None):
            from industrial_sae.review.explain.change import explain_change  # which loads numba

            sector = sector if subclass is None else f"subclass={find_subclass(self, subclass)}"
            before = opened(earlier, FOR_REGROUPING)
            return explain_change(before, self, str(sector or ALL), str(area or ALL), variable)
        if subclass is not None and sector is None and area is None:
            return explain(self, subclass, variable)
        if (sector is None and area is None) or (sector is not None and subclass is not None):
            remedy = "Give a subclass; or a sector, an area or both."
            raise InputError(Fault("explain", "needs to know which figure", remedy))
        from industrial_sae.review.explain.total import explain_total  # which loads numba

        sector = sector if subclass is None else find_subclass(self, subclass)
        return explain_total(self, str(sector or ALL), str(area or ALL), variable)

    @lists_settings(ReadSettings)
    def recompute(
        self,
        subclass: str | None = None,
        *,
        sample: "Source | None" = None,
        atypical: str | Sequence[str] = (),
        model: Literal["ratio"] | None = None,
        fit_digits: int | None = None,
        controls: "Source | None" = None,
        variable: str | None = None,
        reason: str | None = None,
        directory: "Source | None" = None,
        sectors: "Source | None" = None,
        **reading: Unpack[ReadKeywords],
    ) -> "Run":
        """Return a new run with corrections, equal to a full run on the corrected data.

        ``sample`` and ``directory`` hold corrected rows, and ``controls`` corrected controls; what
        they leave out stays as it was. ``sectors`` places a new subclass. ``subclass`` and
        ``variable`` confine the change. ``atypical`` gives the ids of answers to take as atypical.
        ``model`` set to "ratio" forces the ratio model, and ``fit_digits`` is the length of the
        activity code to fit on, or 0 for all activities. ``reason`` is kept in the run's history.
        The settings say how to read the tables. If this run has an archive, the new one goes there.

        If another version of the method made this run, the new one's notes say what that alone has
        moved.

        >>> import industrial_sae as sae
        >>> survey = sae.synthetic_survey(600)
        >>> run = sae.estimate(survey.directory, survey.sample)
        >>> code = run.fits["subclass"][0]
        >>> new = run.recompute(code, model="ratio", reason="Too few districts to trust")
        >>> new.fits.filter(subclass=code)["model"].unique().to_list()
        ['ratio']
        """
        asked: dict[str, Any] = {"variable": variable, "model": model, "fit_digits": fit_digits}
        asked |= {"atypical": atypical, "reason": reason}
        tables = {
            "directory": directory,
            "sample": sample,
            "controls": controls,
            "sectors": sectors,
        }
        archive = archive_of(self)
        after = recomputed(self, subclass, asked, tables, dict(reading)).after
        return kept(after, archive) if archive else after


def require_one_reader(public: bool, for_office: Sequence[Any], for_public: Sequence[Any]) -> None:
    """Refuse the arguments of ``explain`` that are for its other kind of reader."""
    if public and any(argument is not None for argument in for_office):
        remedy = "Name only the area: the page has every variable, over all activities."
        raise InputError(
            Fault("explain", "has no public page for a subclass, sector or variable", remedy)
        )
    if not public and any(argument is not None for argument in for_public):
        problem = "takes released, language and out only for the public page"
        raise InputError(Fault("explain", problem, "Add --public, or leave them out."))


class Recomputed(NamedTuple):
    """A corrected run, and what the correction should be measured from."""

    uncorrected: Run  # the earlier run; made again by today's method, if another made it
    after: Run


def recomputed(
    run: Run,
    subclass: str | None,
    asked: dict[str, Any],
    tables: dict[str, "Source | None"],
    reading: dict[str, Any],
) -> Recomputed:
    """Do the work of ``Run.recompute``, with the other fields of its override in ``asked``."""
    code = ALL if subclass is None else find_subclass(run, subclass)
    override = validated(Override, asked | {"subclass": code}, "recompute")
    inputs, settings, provenance = corrected(run, override, tables, reading)
    uncorrected = run
    if other_method(run):
        uncorrected = run_on(run.inputs, run.settings)
        inputs = replace(inputs, notes=pl.concat([inputs.notes, method_notes(run, uncorrected)]))
    after = run_on(inputs, settings, provenance, unchanged_in=uncorrected)
    after.provenance["history"][-1]["before"] = history_entry(run, after)
    return Recomputed(uncorrected, after)


@lists_settings(Settings)
def estimate(
    directory: Source,
    sample: Source,
    controls: "Source | None" = None,
    sectors: "Source | None" = None,
    register: "Source | None" = None,
    *,
    previous: RunSource | None = None,
    labels: "Source | None" = None,
    correspondence: "Source | None" = None,
    reason: str | None = None,
    **settings: Unpack[RunKeywords],
) -> Run:
    """Estimate calibrated totals and their errors, for every variable, activity and area.

    Each table is a path, or a polars or pandas frame. ``directory`` has a row for each
    establishment, with id, nace, province, district and employment. ``sample`` has the answers,
    with id and a column for each variable. ``controls`` has the province totals to calibrate to,
    with sector, province, variable and total. ``sectors`` has nace and a column for each grouping
    of activities. ``register`` has covariates by id or enterprise. ``previous`` is last period's
    run, or its folder. ``labels`` is a table of names and units for the published tables.
    ``correspondence`` pairs the old and new codes at a change of classification.
    With an ``archive``, the run is kept there, and its log has the ``reason``.

    Bad data or settings raise ``InputError``.

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables=["net_sales"], min_units=8)
    >>> run.variables
    ['net_sales']
    """
    checked = validated(Settings, settings)
    sources = dict(zip(INPUT_TABLES, (directory, sample, controls, sectors, register), strict=True))
    inputs, checked = read_inputs(
        sources | {LABELS: labels, CORRESPONDENCE: correspondence}, checked
    )
    archive = archive_for(checked)
    run = run_on(inputs, checked, previous=previous_for(checked, previous))
    return kept(run, archive, reason) if archive else run


def run_on(
    inputs: Inputs,
    settings: Settings,
    provenance: dict[str, Any] | None = None,
    previous: RunSource | None = None,
    unchanged_in: RunRecord | None = None,
) -> Run:
    """Make a run from cleaned inputs. This is the way into runs/making.py and pipeline.py."""
    # Imported here: numba takes a second to load, and reading a stored run does not need it.
    from industrial_sae.runs.making import make_tables
    from industrial_sae.runs.previous import with_previous
    from industrial_sae.runs.sharing import with_answers_shared

    inputs = with_answers_shared(with_previous(inputs, settings, previous), settings)
    tables: dict[str, Any] = make_tables(inputs, settings, unchanged_in)
    return Run(
        settings=settings, inputs=inputs, provenance=provenance or new_provenance(), **tables
    )


def load(path: str | PathLike[str]) -> Run:
    """Open a stored run, after checking every file against its hash.

    ``path`` is the folder that ``Run.save`` or the command line wrote.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run.save(f"{folder}/2003")
    ...     sae.load(f"{folder}/2003").estimates.equals(run.estimates)
    True
    """
    return Run(**load_run(Path(path)))
