"""The commands that go from input files to a run, a study or public tables."""

from pathlib import Path
from typing import Annotated, Any

import typer

import industrial_sae as sae
from industrial_sae.cli import options
from industrial_sae.cli.archive import SURVEY, archive_with, chosen_run, run_and_names, working
from industrial_sae.cli.review import report
from industrial_sae.cli.terminal import starting_numba, tell, tell_notes
from industrial_sae.display.text import quoted, stage
from industrial_sae.errors import Fault, InputError
from industrial_sae.settings.base import CORRESPONDENCE, INPUT_TABLES, LABELS, PREVIOUS, SOURCES
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.settings.yearly import EvaluateSettings, PlanSettings, Settings

NOT_FOR_A_PLAN = (
    *("title", "language", "estimator", "variance", "prediction", "mse", "replicates"),
    *("aggregate_error", "calibration", "identities", "ratios", "rules"),
    *("survey_estimator", "exact_controls", "groupings", "second_classification"),
)


@options.with_settings(Settings)
def run(
    survey: options.SurveyFile = None,
    *,
    out: Annotated[Path | None, options.out_option("RUN", "the run")] = None,
    directory: options.DirectoryFile = None,
    sample: options.SampleFile = None,
    controls: options.ControlsFile = None,
    sectors: options.SectorsFile = None,
    register: options.RegisterFile = None,
    previous: options.PreviousRun = None,
    labels: options.LabelsFile = None,
    correspondence: options.CorrespondenceFile = None,
    reason: options.Reason = None,
    flags: dict[str, Any],
) -> None:
    """Do the yearly run: calibrated totals and errors for every activity and area."""
    sources, settings = options.survey_arguments(
        survey,
        flags,
        directory,
        sample,
        controls,
        sectors,
        register,
        previous,
        labels,
        correspondence,
    )
    _produce(sources, settings, out, survey, reason)


@options.with_settings(Settings)
def check(
    survey: options.SurveyFile = None,
    *,
    directory: options.DirectoryFile = None,
    sample: options.SampleFile = None,
    controls: options.ControlsFile = None,
    sectors: options.SectorsFile = None,
    register: options.RegisterFile = None,
    previous: options.PreviousRun = None,
    labels: options.LabelsFile = None,
    correspondence: options.CorrespondenceFile = None,
    faults: Annotated[Path | None, options.file_option("Write every fault to this file.")] = None,
    flags: dict[str, Any],
) -> None:
    """Validate the inputs without estimating, and say how they were understood."""
    from industrial_sae.archives.runs import previous_for
    from industrial_sae.runs.check import check_sources
    from industrial_sae.support.writing import new_file, require_no_input

    sources, settings = options.survey_arguments(
        survey,
        flags,
        directory,
        sample,
        controls,
        sectors,
        register,
        previous,
        labels,
        correspondence,
    )
    if faults:
        require_no_input(faults, survey, *sources.values())
    result = check_sources(sources, settings, previous_for(settings, sources.pop(PREVIOUS)))
    result.page().show()
    tell_notes(result.notes)
    if faults:
        with new_file(faults) as draft, draft.open("w", encoding="utf-8") as file:
            file.writelines(f"{fault.describe(None)}\n" for fault in result.faults)
    if result.faults:
        raise InputError(*result.faults)


@options.with_settings(PlanSettings, leave_out=("override", "publish", *NOT_FOR_A_PLAN))
def plan(
    survey: options.SurveyFile = None,
    *,
    out: Annotated[Path | None, options.out_option("PLAN", "the plan")] = None,
    directory: options.DirectoryFile = None,
    sample: Annotated[
        Path | None, options.file_option("This year's answers, if no run has them.")
    ] = None,
    sectors: options.SectorsFile = None,
    register: options.RegisterFile = None,
    previous: Annotated[
        Path | None, typer.Option(metavar="RUN", help="This year's run, to plan from.")
    ] = None,
    after: Annotated[
        Path | None,
        typer.Option(metavar="PLAN", help="This year's plan, whose sample is kept or rotated."),
    ] = None,
    reason: options.Reason = None,
    flags: dict[str, Any],
) -> None:
    """Plan and draw the sample that gives the districts the least error."""
    of_screening = {name: flags.pop(name) for name in set(flags) - set(Settings.model_fields)}
    sources, settings = options.survey_arguments(
        survey, flags, directory, sample, None, sectors, register, previous
    )
    del sources[CORRESPONDENCE]
    options.require_place(out, settings.archive)
    if not sample and sources["sample"] and not sources["sample"].exists():
        sources["sample"] = None  # next year's survey.toml names a file that is yet to be filled in
    with stage("Planning"):
        result = sae.plan(
            **sources,
            after=after,
            reason=reason,
            **settings.model_dump(exclude_unset=True),
            **of_screening,
        )
    if out:
        result.save(out)
    result.page().show()
    tell_notes(result.notes.filter(severity="warning"))
    folder = out or result.folder or Path()
    form = "sample.xlsx" if (folder / "sample.xlsx").exists() else "sample.csv"
    tell(
        f"Wrote {folder}: {'a copy of ' * (not out)}{form} is for the field work, and plan.html"
        " shows what to expect."
    )


@options.with_settings(Settings)
def screen(
    survey: Annotated[
        Path | None,
        typer.Argument(metavar="SURVEY.toml", help="The inputs and settings, or a run."),
    ] = None,
    *,
    out: Annotated[
        Path | None, options.file_option("The workbook for the clerks, as .xlsx.")
    ] = None,
    calls: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, help="List so many firms. Default: as recommended."),
    ] = None,
    directory: options.DirectoryFile = None,
    sample: options.SampleFile = None,
    controls: options.ControlsFile = None,
    sectors: options.SectorsFile = None,
    register: options.RegisterFile = None,
    previous: options.PreviousRun = None,
    labels: options.LabelsFile = None,
    flags: dict[str, Any],
) -> None:
    """List the answers that are worth a call to the firm, and say when to stop."""
    files = directory, sample, controls, sectors, register, previous, labels
    if survey.is_dir() if survey else not (directory or sample):
        folder = chosen_run(survey, flags.get("archive") and Path(flags.pop("archive")))
        arguments: dict[str, Any] = (
            dict(zip(SOURCES, files, strict=False)) | {"directory": folder} | flags
        )
    else:
        sources, settings = options.survey_arguments(survey, flags, *files)
        del sources[CORRESPONDENCE]
        arguments = sources | settings.model_dump(exclude_unset=True)
    with stage("Screening"):
        screening = sae.screen(**arguments)
    if out:
        screening.save(out, calls)
    screening.page().show()
    tell_notes(screening.notes.filter(severity="warning"))
    if out:
        tell(f"Wrote {out}. It is confidential. Fill it in, and give it to recompute as --sample.")


def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")] = Path("demo"),
) -> None:
    """Write a synthetic survey with a commented survey.toml, run it and write its report."""
    from industrial_sae.simulation.demo import NEXT_YEAR, gains_page, planning_page, write_demo

    survey = write_demo(folder)
    tell(f"Wrote a synthetic survey to {folder}. Copy {survey} to start your own.")
    sources, settings = options.survey_arguments(survey, {})
    _produce(sources, settings, folder / "run", survey)
    gains_page(folder, sources, settings).show()
    later = folder / NEXT_YEAR
    tell(f"A second year is ready: industrial-sae run {quoted(later / 'survey.toml')}")
    report(folder / "run", out=folder / "report.html")
    planning_page(folder).show()


def _produce(
    sources: dict[str, Any],
    settings: Settings,
    out: Path | None,
    survey: Path | None,
    reason: str | None = None,
) -> None:
    """Read the inputs, estimate, save the run and show its summary."""
    from industrial_sae.archives.runs import archive_for, kept, previous_for
    from industrial_sae.cli.summary import show_summary
    from industrial_sae.inputs.read import read_inputs
    from industrial_sae.run import run_on

    options.require_place(out, settings.archive)
    with starting_numba("runs.making"), stage("Reading the inputs"):
        tables = {role: sources[role] for role in (*INPUT_TABLES, LABELS, CORRESPONDENCE)}
        inputs, settings = read_inputs(tables, settings)
    archive, previous = archive_for(settings), previous_for(settings, sources[PREVIOUS])
    with stage("Estimating"):
        result = run_on(inputs, settings, previous=previous)
    with stage("Writing the run"):
        result = kept(result, archive, reason, survey) if archive else result
        if out:
            result.save(out)
    show_summary(result, out or (archive.entries[-1].path if archive else Path()), archive)


@options.with_settings(
    EvaluateSettings,
    leave_out=("override", "publish", "estimator", "title", "period", "language", "archive"),
)
def evaluate(
    population: Annotated[
        Path, typer.Argument(metavar="POPULATION", help="A directory with every unit's values.")
    ],
    *,
    sectors: options.SectorsFile = None,
    register: options.RegisterFile = None,
    previous: options.PreviousRun = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="PLAN", help="Draw as this plan does.")
    ] = None,
    out: Annotated[Path, options.file_option("The table. Default: evaluation.csv.")] = Path(
        "evaluation.csv"
    ),
    flags: dict[str, Any],
) -> None:
    """Draw many samples from a known population, and score each estimator and its errors."""
    from industrial_sae.support.writing import require_table_name, save_table

    require_table_name(out, population, sectors, register)
    study = sae.evaluate(population, sectors, register, previous=previous, plan=plan, **flags)
    study.page().show()
    save_table(study.table, out)
    tell_notes(study.notes)
    tell(f"Wrote {out}.")


@options.with_settings(PublishSettings)
def publish(
    run: options.RunFolder = None,
    more: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Further names for --by.")
    ] = None,
    *,
    out: Annotated[Path | None, options.out_option("DIR", "the tables")] = None,
    earlier: Annotated[
        list[Path] | None,
        typer.Option(metavar="RUN", help="An earlier run, to show beside this one; repeatable."),
    ] = None,
    survey: Annotated[
        Path | None, options.file_option("A survey.toml, for its settings of publish.")
    ] = None,
    labels: options.LabelsFile = None,
    language: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="en, es or a language's .toml file. Default: the run's."),
    ] = None,
    archive: options.ArchiveFolder = None,
    reason: options.Reason = None,
    flags: dict[str, Any],
) -> None:
    """Write the public tables and their quality report, with the firms protected."""
    run, more = run_and_names(run, more, "by" in flags, archive)
    if more and "by" not in flags:
        remedy = "Give one run. Earlier ones follow --earlier, and groupings follow --by."
        raise InputError(Fault("publish", f"does not know what '{more[0]}' is for", remedy))
    if more:
        flags["by"] = [*flags["by"], *more]
    earlier = [chosen_run(one, archive, as_published=True) for one in earlier or ()]
    own, kept = working(None).root, None if survey else archive_with(run, archive)
    if own and kept and own.resolve() == kept.root.resolve():  # it may be newer than the run
        survey = SURVEY
    if survey:
        sources, settings = options.survey_arguments(survey, {})
        flags, labels = settings.publish | flags, labels or sources[LABELS]
        if language is None and "language" in settings.model_fields_set:
            language = settings.language
        archive = archive or (Path(settings.archive) if settings.archive else None)
    kept = kept or archive_with(run, archive)
    flags |= {"archive": kept and kept.root, "reason": reason}
    result = sae.publish(run, out, earlier, labels=labels, language=language, **flags)
    result.page().show()
    assert result.folder
    *others, last = sorted(result.folder.iterdir(), reverse=True)
    tell(f"Wrote {', '.join(map(str, others))} and {last}.")
