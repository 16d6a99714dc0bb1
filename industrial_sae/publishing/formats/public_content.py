"""All that the public files may show. Their writers get this, and never the run."""

import re
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from industrial_sae.display.html import decimals_for
from industrial_sae.inputs.formulas.parsing import ratio_parts
from industrial_sae.inputs.wording.labels import VARIABLE, Language
from industrial_sae.publishing.figures.earlier_periods import CHANGES, History
from industrial_sae.publishing.figures.request import Protected, Request
from industrial_sae.publishing.marks import NOISY, NOISY_CAUTION, RAISED, SHOWN, UNNAMED
from industrial_sae.publishing.released.folders import Origin
from industrial_sae.publishing.tables.table import AREAS, Axes
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.breakdowns import SIZE_CLASS
from industrial_sae.runs.names import Names
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.survey.names import ALL


def method_note(
    run: RunRecord,
    selected: pl.DataFrame,
    settings: PublishSettings,
    say: Language,
    is_blurred: bool,
) -> dict[str, str]:
    """Write the paragraphs of the note on method, by the keys of their headings.

    ``selected`` are the units that were asked.
    """
    directory, take_all_from = run.inputs.directory, run.settings.take_all_from
    listed, staff = float(directory["employment"].sum()), float(selected["employment"].sum())
    large, closed, answered = selected["large", "closed", "answered"].sum().row(0)
    steps = [
        run.settings.prediction,
        run.settings.estimator,
        *["covariates"] * bool(run.size_measures["covariate"].count()),
        *["previous"] * (run.inputs.previous is not None),
        *["counts"] * bool(run.settings.counts),
    ]
    # The assisted totals are the survey's own too.
    sources = set(run.calibration["source"].replace("assisted", "survey"))
    sample = say("method.sample", sampled=len(selected), percent=round(100 * staff / (listed or 1)))
    silent = len(selected) - answered - closed
    response = say("method.response", answered=answered, closed=closed, silent=silent)
    design = say(
        "method.design",
        size=take_all_from,
        large=large,
        drawn=len(selected) - large,
        small=len(directory) - large,
    )
    return {
        "coverage": say(
            "method.coverage",
            units=len(directory),
            districts=directory["district"].n_unique(),
            provinces=directory["province"].n_unique(),
            sectors=run.inputs.sectors[run.calibrate_by].n_unique(),
        ),
        "design": f"{design} {say('method.weights' if len(run.weighted) else 'method.no_weights')}",
        "sample": f"{sample} {response}",
        "estimation": " ".join(say(f"method.{step}") for step in steps),
        "calibration": say(
            f"method.{'both' if len(sources) > 1 else min(sources, default='none')}"
        ),
        "errors": say(
            "method.errors", caution=100 * settings.caution, unreliable=100 * settings.unreliable
        ),
        "rounding": say("method.rounding"),
        "confidentiality": say(
            "method.noise" if settings.protection == "noise" else "method.confidentiality"
        )
        + f" {say('method.blur')}" * is_blurred,
    }


MOST_DECIMALS = 15
STATUS_WORDS = {"provisional": "provisional|prelim|avance|flash", "final": "final|definit"}


@dataclass(frozen=True)
class Edition:
    """The protected tables of each period, with their labels and the words about their method."""

    # A table for each period, oldest first, all with the same rows. The last has the errors too.
    tables: list[pl.DataFrame]
    periods: list[str]  # blank, or one of UNNAMED, where the runs have none
    title: str
    ratios: dict[str, tuple[str, str]]
    names: Names
    method: dict[str, str]  # the note's paragraphs
    settings: PublishSettings
    axes: Axes
    origins: list[Origin]  # [period]
    made: str  # when the run was, in ISO form
    has_one_cv: bool  # the estimator's own error is the robust one
    is_employment_moved: bool
    classification: str | None  # of the table's activities, which the title has too

    @property
    def status(self) -> str:
        """Whether the release is provisional or final, in its language."""
        return self.say(f"name.{self.origins[-1].status}")

    @cached_property
    def marks(self) -> list[str]:
        """The marks that this release uses, among those that only some releases have."""
        used = {flag for table in self.tables for flag in table["flag"].unique()}
        return [NOISY] * bool(used & {NOISY, NOISY_CAUTION}) + [RAISED] * bool(
            self.tables[-1][RAISED].any()
        )

    def axis_name(self, axis: str) -> str:
        """Return an axis's heading. A user's grouping keeps the name that it was given."""
        is_ours = self.axes.is_yearbook or axis in (*AREAS, SIZE_CLASS)
        return self.say(f"column.{axis}") if is_ours else axis

    @property
    def say(self) -> Language:
        """The edition's language, which gives the text for a key."""
        return self.names.language

    @cached_property
    def variables(self) -> dict[str, list[pl.DataFrame]]:
        """Each variable's rows in each period. The ratios and directory employment come last."""
        parts = [table.partition_by("variable") for table in self.tables]
        return {
            by_period[0]["variable"][0]: list(by_period) for by_period in zip(*parts, strict=True)
        }

    @property
    def period_labels(self) -> list[str]:
        """The periods' names for a reader, the oldest first."""
        return [
            self.say(f"name.{period}") if period in UNNAMED else period for period in self.periods
        ]

    def heading(self, variable: str) -> str:
        """Return a variable's label, followed by its formula if it is a ratio."""
        parts = " / ".join(
            self.names.label(VARIABLE, part) for part in self.ratios.get(variable, ())
        )
        return self.names.label(VARIABLE, variable) + (parts and f" ({parts})")

    def unit(self, variable: str) -> str | None:
        """Return a variable's unit of measure, if it has one."""
        return self.variables[variable][-1]["unit"][0]

    @property
    def paragraphs(self) -> list[tuple[str, str]]:
        """The note on method, with its headings."""
        return [(self.say(f"method.{key}_term"), text) for key, text in self.method.items()]

    def figure_word(self, variable: str) -> str:
        """Return the word for a variable's figures: ratio or total."""
        return self.say("column.ratio" if variable in self.ratios else "column.total")

    def decimals(self, variable: str, scale: int = 1) -> int:
        """Return enough decimals for three digits of the typical figure; none for whole totals."""
        figures = self.variables[variable][-1]["total"].drop_nulls() / scale
        is_whole = variable not in self.ratios and (figures == figures.round()).all()
        return 0 if is_whole else decimals_for(figures)


def decimals_to_show(figures: pl.Series, least: int) -> int:
    """Return the fewest decimals, from ``least`` on, that show each figure to within 5%."""
    for decimals in range(least, MOST_DECIMALS):
        if ((figures.round(decimals) - figures).abs() <= 0.05 * figures.abs()).all():
            return decimals
    return MOST_DECIMALS


def edition_of(
    now: Protected, past: History | None, names: Names, request: Request, selected: pl.DataFrame
) -> Edition:
    """Gather the periods' tables with their labels, and nothing that is confidential."""
    run, axes, say = now.run, now.table.axes, names.language
    ratios = ratio_parts(run.settings.ratios, run.variables)
    table = _labelled(now.rows, axes, names, ratios)
    if past is None:
        periods = [run.settings.period or ""]
        tables = [table.with_columns(pl.lit(None, kind).alias(n) for n, kind in CHANGES.items())]
    else:
        periods, keys = past.periods, table.drop(list(SHOWN))
        tables = [
            *(keys.hstack(figures) for figures in past.tables[:-1]),
            table.hstack(past.tables[-1].select(*CHANGES)),
        ]
    origins = [_origin(protected, request, None) for protected in (past.protected if past else ())]
    origins.append(_origin(now, request, request.settings.status))
    coded = [level for axis in now.table.levels for level in axis if level.coding]
    revisions = dict.fromkeys(
        run.settings.classification if level.coding == "nace" else level.classification
        for level in coded
    ) or [run.settings.classification]
    classification = ", ".join(f"NACE Rev. {one[4:]}" for one in revisions if one) or None
    title, method = (
        (run.settings.title or say("name.untitled"))
        + f" ({classification})" * bool(classification),
        method_note(run, selected, request.settings, say, any(origin.blur for origin in origins)),
    )
    return Edition(
        tables,
        periods,
        title,
        ratios,
        names,
        method,
        request.settings,
        axes,
        origins,
        run.provenance["created"],
        not run.settings.traits.is_frozen and table["cv"].equals(table["robust_cv"]),
        any(origin.blur for origin in origins)
        or bool(request.key and request.key.moves_employment),
        classification,
    )


def _origin(protected: Protected, request: Request, status: str | None) -> Origin:
    """Record how one period's table was made, and whether it is provisional or final.

    Without a ``status``, it is provisional until its period's label or a revision says otherwise.
    """
    run_id, period = protected.run.provenance["id"], protected.run.settings.period
    same = [release.origin for release in request.released if release.is_revised_by(protected.run)]
    said = [name for name, words in STATUS_WORDS.items() if re.search(words, fold(period or ""))]
    repeated = [origin.status for origin in same[::-1] if origin.run == run_id and origin.status]
    is_revision = any(
        origin.run is None or origin.after for origin in same if protected.after
    ) or any(origin.run not in (None, run_id) for origin in same)
    status = status or [*said, *repeated, "final" if is_revision else "provisional"][0]
    levels = [[level.recipe() for level in axis] for axis in protected.table.levels]
    return Origin(
        levels,
        run_id,
        list(protected.after),
        request.key.editions[-1] if request.key else None,
        status,
        protected.blur,
        protected.run.settings.classification,
        protected.is_recoded,
    )


def _labelled(
    table: pl.DataFrame, axes: Axes, names: Names, ratios: dict[str, tuple[str, str]]
) -> pl.DataFrame:
    """Add the labels, the unit, and the ``depth`` to each row.

    The depth styles a row like a region, a province or a district.
    """
    for name in ("variable", *axes.names):
        on = [name] if name == "variable" else [f"{name}_level", name]
        keys = table.select(on).unique()
        labels = [names.label(*[VARIABLE, *key][-2:]) for key in keys.rows()]
        keys = keys.with_columns(pl.Series(f"{name}_label", labels))
        table = table.join(keys, on=on, maintain_order="left")
    depth = pl.col(f"{axes.down}_level")
    if not axes.is_yearbook:
        depth = pl.when(depth == ALL).then(pl.lit("region")).otherwise(pl.lit("district"))
        if axes.nested:
            is_area = (pl.col(axes.down) != ALL) & (pl.col(axes.nested[-1]) == ALL)
            depth = pl.when(is_area).then(pl.lit("province")).otherwise(depth)
        total = pl.lit(names.language("name.total"))
        table = table.with_columns(
            pl.when(pl.col(name) != ALL).then(f"{name}_label").otherwise(total)
            for name in axes.names
        )
    units = {name: names.unit_or_of_parts(name, ratios) for name in table["variable"].unique()}
    return table.with_columns(
        unit=pl.col("variable").replace_strict(units, return_dtype=pl.String), depth=depth
    )
