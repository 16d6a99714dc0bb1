"""Put one period's table together from its variables' figures."""

from collections.abc import Callable

import numpy as np
import polars as pl

from industrial_sae.confidentiality.contributions import Contributions
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS, ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.publishing.figures.ratios import Part, published_ratio
from industrial_sae.publishing.figures.rounding import flagged, rounded
from industrial_sae.publishing.marks import CONFIDENTIAL, NOT_REVISED, SHOWN
from industrial_sae.publishing.tables.estimates import Estimates
from industrial_sae.publishing.tables.overlay import Overlay
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Flags

HIDDEN_TOO = "protects another"


class TableRows:
    """Collects each variable's figures, and gives the public rows and the office's own."""

    def __init__(
        self, run: RunRecord, overlay: Overlay, estimates: Estimates, settings: PublishSettings
    ) -> None:
        self._run, self._overlay, self._estimates, self._settings = (
            run,
            overlay,
            estimates,
            settings,
        )
        self._parts, self._noisy, self._hidden = (
            dict[str, Part](),
            dict[str, Flags](),
            dict[str, pl.DataFrame](),
        )

    def add(
        self,
        name: str,
        part: Part,
        own: Contributions,
        hidden: Flags,
        unsafe: dict[int, str],
        noisy: Flags | None = None,
    ) -> None:
        """One variable. ``hidden`` and ``noisy`` are by row, and ``unsafe`` by cell."""
        cells, noisy = self._overlay.cells, np.zeros_like(hidden) if noisy is None else noisy
        self._parts[name] = Part(flagged(part.shown, hidden, self._settings, noisy), part.estimates)
        self._noisy[name] = noisy
        rule = "all or none" if own.lacking else "p% rule"
        why = np.select(
            [own.few[cells], own.dominated[cells]], ["few enterprises", rule], HIDDEN_TOO
        )
        failed = pl.Series([unsafe.get(cell) for cell in cells.tolist()], dtype=pl.String)
        reasons = self._keyed(name, pl.DataFrame({"reason": why, "unprotected": failed}))
        self._hidden[name] = reasons.drop(
            "province" * self._overlay.table.axes.is_yearbook, strict=False
        ).filter(hidden)

    def shown(self, earlier: Callable[[str], pl.DataFrame] | None = None) -> pl.DataFrame:
        """The variables, the ratios, and directory employment.

        ``earlier`` gives a ratio's last figures.
        """
        blocks = {name: self._parts[name].shown for name in self._run.variables}
        ratios = ratio_parts(self._run.settings.ratios, self._run.variables)
        shares = shares_among(ratios, self._run.settings, self._run.inputs.sample)
        for name, pair in ratios.items():
            top, bottom = (self._parts.get(each) or self._units() for each in pair)
            correlation = self._estimates.correlation(name, pair)
            rows = published_ratio(top, bottom, correlation, name in shares)
            hidden, is_kept = (
                (
                    top.shown["flag"].eq_missing(flag) | bottom.shown["flag"].eq_missing(flag)
                ).to_numpy()
                for flag in (CONFIDENTIAL, NOT_REVISED)
            )
            if earlier and is_kept.any():
                rows = with_earlier(rows, earlier(name), is_kept, is_kept)
                hidden = hidden | (is_kept & rows["total"].is_null().to_numpy())
            noisy = np.any([self._noisy[each] for each in pair if each in self._noisy], axis=0)
            blocks[name] = flagged(rows, hidden, self._settings, np.asarray(noisy))
        blocks[EMPLOYMENT] = self._parts[EMPLOYMENT].shown
        return pl.concat(self._keyed(name, rows) for name, rows in blocks.items())

    def _units(self) -> Part:
        exact = self._estimates.of(UNITS, np.ones(self._overlay.current))
        return Part(rounded(exact, 1), exact)

    def hidden(self) -> pl.DataFrame:
        return pl.concat(self._hidden[name] for name in (*self._run.variables, EMPLOYMENT))

    def unrounded(self) -> pl.DataFrame:
        return pl.concat(
            self._keyed(name, estimates.select("total", "observed")).filter(
                ~shown["flag"].is_in([CONFIDENTIAL, NOT_REVISED]).fill_null(False)
            )
            for name in self._run.variables
            for shown, estimates in [self._parts[name]]
        )

    def kept(self) -> pl.DataFrame:
        """The totals that are not revised, each beside today's ``estimate`` and its ``error``."""
        return pl.concat(
            self._keyed(
                name, estimates.select(shown["total"], estimate="total", error="robust_rmse")
            ).filter(shown["flag"].eq_missing(NOT_REVISED))
            for name in self._run.variables
            for shown, estimates in [self._parts[name]]
        )

    def _keyed(self, name: str, rows: pl.DataFrame) -> pl.DataFrame:
        keys = self._overlay.rows.select(pl.lit(name).alias("variable"), pl.exclude("cell"))
        return keys.hstack(rows)


def with_earlier(
    rows: pl.DataFrame, earlier: pl.DataFrame, repeated: Flags, marked: Flags
) -> pl.DataFrame:
    """Some rows repeat their earlier figures, and some of those are marked as not revised."""
    flag = pl.when(pl.Series(marked)).then(pl.lit(NOT_REVISED))
    earlier = earlier.with_columns(flag=flag)
    return rows.select(earlier[name].zip_with(pl.Series(repeated), rows[name]) for name in SHOWN)


def with_public(
    part: Part, earlier: pl.DataFrame, withheld: Flags, is_controlled: Flags, sign: int
) -> pl.DataFrame:
    """Repeat what this run has published, and the last figure of whatever is withheld.

    That is marked even where it still holds, since the mark's absence would say so. Only a total
    that the same controls fix needs no mark.
    """
    total, size = pl.col("total"), pl.col("total").abs()
    slack = pl.col("rounded_to").fill_null(0) / 2 + 1e-8 * size
    is_own, was_kept, still_holds, is_unrounded = (
        earlier.select(
            pl.col("age").eq_missing(0),
            pl.col("flag").eq_missing(NOT_REVISED),
            ((total - part.estimates["total"]).abs() <= slack).fill_null(False),
            pl.col("rounded_to").is_null(),
        )
        .to_numpy()
        .T
    )
    marked = np.where(is_own, was_kept, withheld & ~(still_holds & is_controlled))
    # A folder from before figures were rounded has all their digits.
    as_estimates = earlier.select(
        total,
        **dict.fromkeys(("model_total", "reference_total"), pl.lit(None, pl.Float64)),
        rmse=pl.col("cv") * size,
        robust_rmse=pl.col("robust_cv") * size,
        reference_lower="lower",
        reference_upper="upper",
    )
    earlier = with_earlier(
        earlier, rounded(as_estimates, sign), is_unrounded, np.zeros_like(marked)
    )
    return with_earlier(part.shown, earlier, withheld | marked | (is_own & ~is_unrounded), marked)


def tells_of_none(run: RunRecord, name: str, own: Contributions) -> Flags:
    """The cells where an amount is zero, and so would give away a count that compares it."""
    is_compared = any(
        name in each.weights for each in comparisons(run.settings, run.variables).values()
    )
    return (
        (own.ranking.total == 0) & (own.ranking.guarded >= 0) & is_compared & (name != EMPLOYMENT)
    )
