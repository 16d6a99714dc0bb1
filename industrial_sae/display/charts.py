"""Small charts, each returned as the address of an SVG image that holds its own data."""

import base64
import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from industrial_sae.display.text import plain

# Okabe and Ito's colours; the shapes differ too, for grey print.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#55606b"
MARKS = ((BLUE, "o"), (ORANGE, "^"), (GREY, "s"))
WIDTH, HEIGHT, MOST_POINTS, LABEL_LENGTH = 4.4, 3.1, 500, 25
LINE = 0.055  # of a chart's height
STYLE: dict[str, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "chart",
    "font.size": 10,
    "font.sans-serif": ["Segoe UI", "Helvetica", "Arial", "DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#aab3bc",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8ebee",
    **dict.fromkeys(("axes.labelcolor", "xtick.color", "ytick.color", "text.color"), "#39434d"),
    **dict.fromkeys(("xtick.major.size", "ytick.major.size"), 0),
}
POINT = re.compile(r'(<use xlink:href="#\w+" x="-?\d+\.\d)\d*(" y="-?\d+\.\d)\d*')


def scatter(
    series: Mapping[str, tuple[ArrayLike, ArrayLike]],
    x_label: str,
    y_label: str,
    *,
    diagonal: bool = False,
    levels: Sequence[float] = (),
    log_x: bool = False,
    log_y: bool = False,
    names: Mapping[int, str] | None = None,
) -> str:
    """Plot up to three named sets of (x, y), with the line y = x or level lines for reference.

    An axis is logarithmic only if that is asked for and suits the values. ``names`` are of
    some points of the first set, by position.
    """
    pairs = [np.array(pair, dtype=float) for pair in series.values()]
    points = {
        name: pairs[0][:, at]
        for at, name in (names or {}).items()
        if np.isfinite(pairs[0][:, at]).all()
    }
    pairs = [pair[:, np.isfinite(pair).all(axis=0)] for pair in pairs]
    xs, ys = np.hstack(pairs)
    log_x, log_y = log_x and _suits_log(xs), log_y and _suits_log(ys)
    if diagonal:
        log_x = log_y = log_x and log_y
    with _axes(HEIGHT, left=0.72, top=0.3 if len(series) > 1 else 0.1) as axes:
        axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
        lines = []
        for (x, y), (colour, marker) in zip(pairs, MARKS[: len(pairs)], strict=True):
            kept = thinned(np.log(x) if log_x else x, np.log(y) if log_y else y)
            size = 5.5 if len(x) <= 60 else 3.2
            lines += axes.plot(x[kept], y[kept], marker, color=colour, ms=size, mew=0, alpha=0.75)
        line: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": "--", "zorder": 1.8}
        if diagonal and len(xs):
            axes.plot(*[[xs.min(), xs.max()]] * 2, **line)
        for level in levels:
            axes.axhline(level, **line)
        if len(series) > 1:
            place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3}
            labels = [plain(name).plain for name in series]
            axes.legend(lines, labels, frameon=False, borderpad=0, handletextpad=0, **place)
        _numbered(axes.xaxis, x_label)
        _numbered(axes.yaxis, y_label, ticks=7)
        _name_points(axes, points)
        return _image(axes)


def _name_points(axes: Axes, points: Mapping[str, NDArray[np.float64]]) -> None:
    """Write each point's name on the side that has room, clear of the others and the axis."""
    axes.autoscale_view()
    to_axes, taken = axes.transData + axes.transAxes.inverted(), list[tuple[float, float]]()
    for name, point in sorted(points.items(), key=lambda named: -named[1][1]):
        x, y = to_axes.transform(point)
        step = LINE / 3 if y < 0.5 else -LINE / 3
        while any(abs(x - left) < 0.45 and abs(y - top) < LINE for left, top in taken):
            y += step
        taken.append((x, y))
        axes.annotate(
            _shortened(name),
            (point[0], point[1]),
            (x + (-0.04 if x > 0.5 else 0.04), y),
            textcoords="axes fraction",
            ha="right" if x > 0.5 else "left",
            va="center",
            fontsize=8,
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0},
        )


def normal_plot(residuals: ArrayLike, names: Mapping[int, str] | None = None) -> str:
    """Plot residuals against the quantiles that normal ones would have."""
    values, label = np.asarray(residuals, dtype=float), "Standardised residual"
    rank = np.argsort(np.argsort(np.where(np.isfinite(values), values, np.inf)))
    expected = ndtri((rank + 0.5) / max(np.isfinite(values).sum(), 1))
    return scatter(
        {label: (expected, values)}, "Normal quantile", label, diagonal=True, names=names
    )


def interval_chart(
    names: Sequence[str], values: ArrayLike, lower: ArrayLike, upper: ArrayLike, label: str
) -> str:
    """Draw a bar and its interval for each name, from the top down."""
    rows, shown = np.arange(len(names)), list(map(_shortened, names))
    left = 0.25 + 0.068 * max(map(len, shown), default=0)
    with _axes(0.75 + 0.18 * len(names), left=left, top=0.05) as axes:
        axes.hlines(rows, 0, np.asarray(values, dtype=float), color="#b5d5ea", linewidth=9)
        ends = np.array([lower, upper], dtype=float)
        axes.hlines(rows, ends[0], ends[1], color="#0b3a5b", linewidth=1.2)
        axes.plot(ends.ravel(), np.tile(rows, 2), "|", color="#0b3a5b", ms=6)
        axes.set_yticks(rows, shown, fontsize=9)
        axes.set_ylim(len(names) - 0.4, -0.6)
        axes.grid(False, axis="y")
        axes.spines["left"].set_visible(False)
        _numbered(axes.xaxis, label, ticks=4)
        return _image(axes)


def pairs_chart(names: Sequence[str], pair: Mapping[str, ArrayLike], label: str) -> str:
    """Draw two marks for each name, joined by a line, from the top down."""
    rows, shown = np.arange(len(names)), list(map(_shortened, names))
    left = 0.25 + 0.068 * max(map(len, shown), default=0)
    with _axes(1.0 + 0.18 * len(names), left=left, top=0.3) as axes:
        ends = np.array(list(pair.values()), dtype=float)
        axes.hlines(rows, ends[0], ends[1], color="#aab3bc")
        for name, values, (colour, marker) in zip(pair, ends, MARKS[1::-1], strict=True):
            axes.plot(values, rows, marker, color=colour, ms=5, label=name, clip_on=False)
        axes.set_yticks(rows, shown, fontsize=9)
        axes.set(ylim=(len(names) - 0.4, -0.6), xlim=(0, None))
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderpad=0)
        _numbered(axes.xaxis, label, ticks=4)
        return _image(axes)


def lines_chart(
    x: ArrayLike, lines: Mapping[str, ArrayLike], marked: float, x_label: str, y_label: str
) -> str:
    """Draw up to three named lines, with an upright one at ``marked``."""
    with _axes(HEIGHT, left=0.72, top=0.3) as axes:
        for (name, y), (colour, marker) in zip(lines.items(), MARKS, strict=False):
            axes.plot(
                np.asarray(x),
                np.asarray(y, dtype=float),
                f"{marker}-",
                color=colour,
                ms=4,
                label=name,
            )
        axes.axvline(marked, color=GREY, linewidth=1)
        axes.set_ylim(0, None)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderpad=0)
        _numbered(axes.xaxis, x_label)
        _numbered(axes.yaxis, y_label)
        return _image(axes)


def series_chart(
    periods: Sequence[str], points: ArrayLike, line: ArrayLike, margin: ArrayLike
) -> str:
    """Draw points by period, and a line with a band of ``margin`` on each side."""
    at, middle = np.arange(len(periods)), np.asarray(line, dtype=float)
    half = np.asarray(margin, dtype=float)
    with _axes(2.1, left=0.72, top=0.1) as axes:
        axes.fill_between(at, middle - half, middle + half, color="#b5d5ea", linewidth=0)
        axes.plot(at, middle, ".-", color=BLUE, ms=3)
        axes.plot(at, np.asarray(points, dtype=float), "^", color=ORANGE, ms=4.5, mew=0)
        _name_periods(axes, periods, most=5)
        _numbered(axes.yaxis, "", ticks=4)
        return _image(axes)


def level_chart(
    periods: Sequence[Any],
    totals: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    breaks: Sequence[Any],
) -> str:
    """Draw totals with their intervals. The line stops before a period that has a break."""
    at, level = np.arange(len(periods)), np.asarray(totals, dtype=float)
    with _axes(2.1, left=0.72, top=0.1) as axes:
        axes.vlines(at, lower, upper, color="#b5d5ea", linewidth=9)
        for part in np.split(at, [i for i, reason in enumerate(breaks) if reason]):
            axes.plot(part, level[part], "o-", color=BLUE, ms=4)
        _name_periods(axes, periods, most=7)
        axes.set_xlim(-0.5, len(at) - 0.5)
        axes.grid(False, axis="x")
        _numbered(axes.yaxis, "", ticks=4)
        return _image(axes)


def _name_periods(axes: Axes, periods: Sequence[str], most: int) -> None:
    shown = range(0, len(periods), len(periods) // most + 1)
    axes.set_xticks(shown, [_shortened(periods[at]) for at in shown])


def thinned(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.intp]:
    """Choose the points to draw: one in each square of a grid, so lone points and extremes stay."""
    kept, squares = np.arange(len(x)), 160
    while len(kept) > MOST_POINTS:
        column, row = (
            ((v[kept] - v.min()) / (np.ptp(v) or 1) * squares).astype(int) for v in (x, y)
        )
        kept = kept[np.unique(column * (squares + 1) + row, return_index=True)[1]]
        squares = squares * 3 // 4
    return np.union1d(kept, [x.argmin(), x.argmax(), y.argmin(), y.argmax()]) if len(x) else kept


def short_number(value: float) -> str:
    """Write a number briefly for an axis, with a suffix from thousands up.

    >>> short_number(2_500_000), short_number(0.5)
    ('2.5M', '0.5')
    """
    units = ((1e12, "T"), (1e9, "bn"), (1e6, "M"), (1e3, "k"))
    size, suffix = next((unit for unit in units if abs(value) >= unit[0]), (1, ""))
    return f"{round(value / size, 12):z.6g}{suffix}".replace("-", "−")


def _suits_log(values: NDArray[np.float64]) -> bool:
    return bool(len(values) and values.min() > 0 and values.max() > 10 * values.min())


def _shortened(name: str) -> str:
    name = " ".join(plain(name).plain.split())
    return name if len(name) <= LABEL_LENGTH else f"{name[: LABEL_LENGTH - 8]}…{name[-7:]}"


def _numbered(axis: Axis, label: str, ticks: int = 5) -> None:
    """Give an axis its label, and ticks with short numbers."""
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        steps = (1, 2, 5) if high < 150 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    else:
        axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: short_number(value)))
    axis.set_label_text(plain(label).plain)


@contextmanager
def _axes(height: float, left: float, top: float) -> Iterator[Axes]:
    """Open a chart's axes in the common style, with fixed margins in inches.

    Automatic layout would draw every chart twice.
    """
    with style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # the browser sets the text
        box = (left / WIDTH, 0.5 / height, 1 - (left + 0.2) / WIDTH, 1 - (0.5 + top) / height)
        yield Figure((WIDTH, height)).add_axes(box)


def _image(axes: Axes) -> str:
    """Return the chart as an SVG image in a data URL."""
    text, figure = io.StringIO(), axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    svg = re.sub(r"\n\s+<", "<", POINT.sub(r"\1\2", text.getvalue()))
    data = svg[svg.index("<svg") :].encode(errors="backslashreplace")
    return "data:image/svg+xml;base64," + base64.b64encode(data).decode()
