"""All that the public files may show. Their writers get this and never the run."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from industrial_sae.display.html import decimals_for
from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, ratio_parts
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.inputs.wording.language import Language
from industrial_sae.publishing.figures.earlier_periods import History
from industrial_sae.publishing.figures.flags import UNNAMED
from industrial_sae.publishing.formats.method_note import method_note
from industrial_sae.runs.names import Names
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import KEYS, under_provinces
from industrial_sae.settings.publishing import PublishSettings

CHANGES = {
    "change": pl.Float64,
    "significant": pl.Boolean,
    "series_break": pl.String,
    "verdict": pl.String,
}
LABELLED = {"variable": None, "activity": "activity_level", "area": "area_level"}


@dataclass(frozen=True)
class Edition:
    # A table for each period, oldest first, all with the same rows. The last has the errors too.
    tables: list[pl.DataFrame]
    periods: list[str]  # blank, or one of UNNAMED, where the runs have none
    title: str
    ratios: dict[str, tuple[str, str]]
    names: Names
    method: list[tuple[str, str]]
    settings: PublishSettings

    @property
    def say(self) -> Language:
        return self.names.language

    @cached_property
    def variables(self) -> dict[str, list[pl.DataFrame]]:
        """Each one's part of the tables; the ratios and directory employment come last."""
        parts = [table.partition_by("variable") for table in self.tables]
        return {own[0]["variable"][0]: list(own) for own in zip(*parts, strict=True)}

    @property
    def period_labels(self) -> list[str]:
        return [self.say(f"name.{each}") if each in UNNAMED else each for each in self.periods]

    def heading(self, variable: str) -> str:
        """Its label, and a ratio's formula."""
        parts = " / ".join(
            self.names.label(VARIABLE, part) for part in self.ratios.get(variable, ())
        )
        return self.names.label(VARIABLE, variable) + (parts and f" ({parts})")

    def unit(self, variable: str) -> str | None:
        return self.variables[variable][-1]["unit"][0]

    def figure_word(self, variable: str) -> str:
        return self.say("column.ratio" if variable in self.ratios else "column.total")

    def decimals(self, variable: str, scale: int = 1) -> int:
        """Enough for three digits of the typical figure."""
        figures = self.variables[variable][-1]["total"].drop_nulls() / scale
        is_whole = variable not in self.ratios and (figures == figures.round()).all()
        return 0 if is_whole else decimals_for(figures)


def edition_of(
    run: RunRecord,
    table: pl.DataFrame,
    past: History | None,
    names: Names,
    settings: PublishSettings,
) -> Edition:
    """``table`` is the run's, as it is shown."""
    order = pl.col("variable").cast(pl.Enum([*run.variables, *run.settings.ratios, EMPLOYMENT]))
    say, ratios = names.language, ratio_parts(run.settings.ratios, run.variables)
    table = under_provinces(table, order, pl.col("activity_level") != ALL, "activity")
    table = _labelled(table, names, ratios)
    if past is None:
        periods = [run.settings.period or ""]
        tables = [table.with_columns(pl.lit(None, kind).alias(n) for n, kind in CHANGES.items())]
    else:
        periods, keys = past.periods, table.select(*KEYS, "province", "^.*_label$", "unit")
        tables = [
            keys.join(
                past.table.filter(period=period).select(*KEYS, "total", "flag", *CHANGES),
                on=KEYS,
                how="left",
                maintain_order="left",
            )
            for period in periods
        ]
        tables[-1] = table.hstack(tables[-1].select(*CHANGES))
    title = run.settings.title or say("name.untitled")
    return Edition(tables, periods, title, ratios, names, method_note(run, settings, say), settings)


def _labelled(
    table: pl.DataFrame, names: Names, ratios: dict[str, tuple[str, str]]
) -> pl.DataFrame:
    for name, level in LABELLED.items():
        keys = table.select(pl.col(level) if level else pl.lit(VARIABLE), name).unique()
        labels = pl.Series(f"{name}_label", [names.label(*key) for key in keys.rows()])
        on = [level, name] if level else [name]
        table = table.join(keys.select(on).hstack([labels]), on=on, maintain_order="left")
    units = {name: _unit(name, names, ratios) for name in table["variable"].unique()}
    return table.with_columns(unit=pl.col("variable").replace_strict(units, return_dtype=pl.String))


def _unit(variable: str, names: Names, ratios: dict[str, tuple[str, str]]) -> str | None:
    """A ratio without one has that of its parts, unless they cancel."""
    if (own := names.unit(variable)) or variable not in ratios:
        return own
    top, bottom = map(names.unit, ratios[variable])
    if not top or top == bottom:
        return None
    return f"{top} / {bottom or names.label(VARIABLE, ratios[variable][1])}"
