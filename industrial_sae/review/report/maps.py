"""The districts' outlines as SVG paths, drawn once, and their shading for each variable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from industrial_sae.display.html import decimals_for, number
from industrial_sae.review.report.boundaries import Shape
from industrial_sae.support.types import Floats

SIZE, MOST_CORNERS, MOST_LABELS, SHADES = 1000, 80_000, 40, 5


@dataclass(frozen=True)
class Outline:
    """One shape as an SVG path, and where its number goes."""

    district: str | None
    path: str
    centre: tuple[int, int]


@dataclass(frozen=True)
class Atlas:
    """The drawn map, and the districts and shapes that found no partner."""

    width: int
    height: int
    outlines: list[Outline]
    numbers: dict[str, int]  # what ties the map to the table; empty when they would not fit
    no_shape: list[str]
    no_district: list[str]


@dataclass(frozen=True)
class Shading:
    """Each district's shade, and the legend of the shades."""

    shades: dict[str, int]
    legend: list[tuple[int, str]]


def draw(shapes: Sequence[Shape], districts: Sequence[str]) -> Atlas:
    """Project the shapes, and fit them to the page."""
    rings = _projected(shapes)
    points = [np.vstack(own) for own in rings]
    frame = np.vstack([own for own, s in zip(points, shapes, strict=True) if s.district])
    # Show the unmatched shapes too, unless they would dwarf the districts.
    if np.ptp(everything := np.vstack(points), axis=0).max() < 1.5 * np.ptp(frame, axis=0).max():
        frame = everything
    low, high = frame.min(axis=0), frame.max(axis=0)
    scale = SIZE / ((high - low).max() or 1)
    placed = {
        at: [(ring - low) * scale for ring in rings[at]]
        for at, own in enumerate(points)
        if (own.max(axis=0) >= low).all() and (own.min(axis=0) <= high).all()
    }
    for grid in (1, 2, 4, 8):
        corners = {at: [_snapped(ring, grid) for ring in own] for at, own in placed.items()}
        if sum(len(ring) for own in corners.values() for ring in own) <= MOST_CORNERS:
            break
    outlines = [
        Outline(shapes[at].district, "".join(map(_path, own)), _centre(placed[at]))
        for at, own in corners.items()
    ]
    matched = {shape.district for shape in shapes}
    numbered = enumerate(districts if len(districts) <= MOST_LABELS else [], 1)
    width, height = np.ceil((high - low) * scale).astype(int).tolist()
    return Atlas(
        width,
        height,
        outlines,
        {district: at for at, district in numbered},
        [district for district in districts if district not in matched],
        [shape.name for shape in shapes if shape.district is None],
    )


def _projected(shapes: Sequence[Shape]) -> list[list[Floats]]:
    """Degrees get the proportions of their middle latitude; other coordinates are planar."""
    x, y = np.vstack([ring for s in shapes if s.district for ring in s.rings]).T
    degrees = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    stretch = np.array([np.cos(np.radians((y.min() + y.max()) / 2)) if degrees else 1, -1])
    across_date_line = degrees and np.ptp(x % 360) < np.ptp(x) - 1

    def project(ring: Floats) -> Floats:
        return stretch * (np.c_[ring[:, 0] % 360, ring[:, 1]] if across_date_line else ring)

    return [[project(ring) for ring in shape.rings] for shape in shapes]


def _snapped(ring: Floats, grid: int) -> np.ndarray:
    """Simplify by rounding to a grid: neighbours round alike, so no gap opens between them."""
    points = np.rint(ring / grid).astype(np.int64) * grid
    points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
    before, after = points - np.roll(points, 1, axis=0), np.roll(points, -1, axis=0) - points
    turns = before[:, 0] * after[:, 1] != before[:, 1] * after[:, 0]
    return points[turns | ((before * after).sum(axis=1) < 0)]


def _path(points: np.ndarray) -> str:
    if len(points) < 3:
        return ""
    steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
    return f"M{points[0, 0]} {points[0, 1]}l{steps}z"


def _centre(rings: list[Floats]) -> tuple[int, int]:
    """The middle of the widest stretch across the largest ring; a centroid may lie outside."""
    ring = max(rings, key=lambda points: float(np.ptp(points, axis=0).prod()))
    (x, y), (next_x, next_y) = ring.T, np.roll(ring, -1, axis=0).T
    level = (y.min() + y.max()) / 2
    cut = (y <= level) != (next_y <= level)
    edges = np.sort(x[cut] + (level - y[cut]) * (next_x - x)[cut] / (next_y - y)[cut])
    left, right = max(edges.reshape(-1, 2), key=np.ptp, default=(x[0], x[0]))
    return round((left + right) / 2), round(level)


def by_quantiles(values: Mapping[str, float | None]) -> Shading:
    """Shade the districts in classes of about equal size."""
    known = {name: value for name, value in values.items() if value is not None}
    if not known:
        return Shading({}, [])
    decimals = decimals_for(known.values())
    rounded = np.round(list(known.values()), decimals)
    edges = np.unique(np.quantile(rounded, np.linspace(0, 1, SHADES + 1), method="nearest"))
    spans = list(pairwise(edges)) or [(edges[0], edges[0])]
    shades = np.linspace(0, SHADES - 1, len(spans)).round().astype(int).tolist()
    classes = np.searchsorted(edges[1:-1], rounded)
    labels = [" to ".join(dict.fromkeys(number(end, decimals) for end in span)) for span in spans]
    return Shading(
        {name: shades[at] for name, at in zip(known, classes, strict=True)},
        list(zip(shades, labels, strict=True)),
    )


def by_error(cvs: Mapping[str, float | None]) -> Shading:
    """The same classes for every variable, so that their maps compare."""
    edges = (0.02, 0.05, 0.1, 0.2)
    labels = ("up to 2%", "2 to 5%", "5 to 10%", "10 to 20%", "over 20%")
    shades = {name: int(np.searchsorted(edges, cv)) for name, cv in cvs.items() if cv is not None}
    return Shading(shades, list(enumerate(labels)))
