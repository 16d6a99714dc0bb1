"""The districts' outlines, from GeoJSON to SVG paths, and their shading for each variable."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from industrial_sae.display.html import decimals_for, number
from industrial_sae.errors import Fault, InputError, listed, suggest
from industrial_sae.reading.values.keys import key_of
from industrial_sae.support.types import Floats

EXPORT = "Export the districts as a GeoJSON FeatureCollection of polygons."
SUFFIX = re.compile(r"\(comarca\)\s*$", re.IGNORECASE)


@dataclass(frozen=True)
class Shape:
    """One outline of the file, and the district that it was matched to, if any."""

    name: str
    district: str | None
    rings: list[Floats]


def read_boundaries(path: Path, districts: Sequence[str], named_by: str | None) -> list[Shape]:
    """Read the outlines of a GeoJSON file, and match them to the districts.

    Without ``named_by``, names come from the property that matches most districts.
    """
    features = _features(path)
    keys = list(dict.fromkeys(key for properties, _ in features for key in properties))
    if not keys:
        remedy = "Give each feature a property with its district's name."
        raise InputError(Fault(str(path), "has no names", remedy))
    if named_by is not None and named_by not in keys:
        raise InputError(Fault(str(path), f"has no property '{named_by}'", suggest(named_by, keys)))
    names = {
        key: [properties.get(key, "") for properties, _ in features]
        for key in (keys if named_by is None else [named_by])
    }
    pairs = {key: match_districts(values, districts) for key, values in names.items()}
    best = max(pairs, key=lambda key: len(set(pairs[key].values())))
    if not pairs[best]:
        tried = [f"{key}: {listed(values, 3)}" for key, values in names.items()]
        remedy = f"One property must hold the run's names, such as {listed(districts, 3)}."
        raise InputError(Fault(str(path), "names none of the districts", remedy, records=tried))
    shapes: dict[str | int, Shape] = {}
    for at, name in enumerate(names[best]):
        shape = Shape(name or f"feature {at + 1}", pairs[best].get(at), [])
        shapes.setdefault(shape.district or at, shape).rings.extend(features[at][1])
    return list(shapes.values())


def match_districts(names: Sequence[str], districts: Sequence[str]) -> dict[int, str]:
    """Return the district of each name, by position, where neither has a rival as close.

    >>> match_districts(["Debagoiena / Alto Deba", "ANANA (comarca)"], ["Añana", "Alto Deba"])
    {0: 'Alto Deba', 1: 'Añana'}
    """
    if len(distinct := list(dict.fromkeys(names))) < len(names):  # a district in several features
        known = {
            distinct[at]: district for at, district in match_districts(distinct, districts).items()
        }
        return {at: known[name] for at, name in enumerate(names) if name in known}
    spellings: list[Callable[[str], set[str]]] = [lambda n: {n}, lambda n: {key_of(n)}, _halves]
    matches: dict[int, str] = {}
    for keys_of in spellings:
        owners, taken = defaultdict(set), set(matches.values())
        for district in districts:
            for key in keys_of(district):
                owners[key].add(district)
        options = {
            at: {district for key in keys_of(name) - {""} for district in owners[key]}
            for at, name in enumerate(names)
            if at not in matches
        }
        claims = Counter(district for choice in options.values() for district in choice)
        for at, choice in options.items():
            if len(choice) == 1 and claims[only := min(choice)] == 1 and only not in taken:
                matches[at] = only
    return matches


def _halves(name: str) -> set[str]:
    return {key_of(SUFFIX.sub("", half)) for half in name.split("/")}


def _features(path: Path) -> list[tuple[dict[str, str], list[Floats]]]:
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        problem = f"cannot be read: {error.strerror}"
        raise InputError(Fault(str(path), problem, "Check the path.")) from None
    except (ValueError, RecursionError):
        raise InputError(Fault(str(path), "is not JSON in UTF-8", EXPORT)) from None
    kind = document.get("type") if isinstance(document, dict) else None
    if kind == "Feature":
        document = {"features": [document]}
    elif kind != "FeatureCollection" or not isinstance(document.get("features"), list):
        raise InputError(Fault(str(path), "is not a GeoJSON FeatureCollection", EXPORT))
    features, broken = [], []
    for at, feature in enumerate(document["features"], 1):
        try:
            given = {"id": feature.get("id")} | (feature.get("properties") or {})
            names = {k: str(v) for k, v in given.items() if isinstance(v, str | int | float)}
            if rings := _rings(feature.get("geometry")):
                features.append((names, rings))
        except (AttributeError, LookupError, TypeError, ValueError, OverflowError, RecursionError):
            broken.append(f"feature {at}")
    if broken:
        raise InputError(Fault(str(path), "has malformed features", EXPORT, records=broken))
    if not features:
        raise InputError(Fault(str(path), "has no polygons", EXPORT))
    return features


def _rings(geometry: Any) -> list[Floats]:
    kind = geometry and geometry["type"]
    if kind == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part)]
    if kind not in ("Polygon", "MultiPolygon"):
        return []
    polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    rings = [np.array([p[:2] for p in ring], float) for polygon in polygons for ring in polygon]
    for ring in rings:
        if len(ring) < 3 or ring.shape[1:] != (2,) or not (np.abs(ring) < 1e12).all():
            raise ValueError
    return rings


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
    points = [np.vstack(of_shape) for of_shape in rings]
    frame = np.vstack([xy for xy, s in zip(points, shapes, strict=True) if s.district])
    # Show the unmatched shapes too, unless they would dwarf the districts.
    if np.ptp(everything := np.vstack(points), axis=0).max() < 1.5 * np.ptp(frame, axis=0).max():
        frame = everything
    low, high = frame.min(axis=0), frame.max(axis=0)
    scale = SIZE / ((high - low).max() or 1)
    placed = {
        at: [(ring - low) * scale for ring in rings[at]]
        for at, xy in enumerate(points)
        if (xy.max(axis=0) >= low).all() and (xy.min(axis=0) <= high).all()
    }
    for grid in (1, 2, 4, 8):
        corners = {at: [_snapped(ring, grid) for ring in outline] for at, outline in placed.items()}
        if sum(len(ring) for outline in corners.values() for ring in outline) <= MOST_CORNERS:
            break
    outlines = [
        Outline(shapes[at].district, "".join(map(_path, outline)), _centre(placed[at]))
        for at, outline in corners.items()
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
    """Project each shape's rings onto the plane.

    Degrees get the proportions of their middle latitude, and other coordinates are planar already.
    """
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
    """Return the middle of the widest stretch across the largest ring.

    A centroid would not do, since it may lie outside the shape.
    """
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
    """Shade the districts by CV, in the same classes for every variable, so that maps compare."""
    edges = (0.02, 0.05, 0.1, 0.2)
    labels = ("up to 2%", "2 to 5%", "5 to 10%", "10 to 20%", "over 20%")
    shades = {name: int(np.searchsorted(edges, cv)) for name, cv in cvs.items() if cv is not None}
    return Shading(shades, list(enumerate(labels)))
