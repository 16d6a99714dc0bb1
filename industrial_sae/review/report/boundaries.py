"""Read a GeoJSON file, and pair its shapes with the districts by name."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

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
    """Without ``named_by``, names come from the property that matches most districts."""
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
    """The district of each name, by position, where neither has a rival as close.

    >>> match_districts(["Debagoiena / Alto Deba", "ANANA (comarca)"], ["Añana", "Alto Deba"])
    {0: 'Alto Deba', 1: 'Añana'}
    """
    if len(distinct := list(dict.fromkeys(names))) < len(names):  # a district in several features
        known = {distinct[at]: own for at, own in match_districts(distinct, districts).items()}
        return {at: known[name] for at, name in enumerate(names) if name in known}
    spellings: list[Callable[[str], set[str]]] = [lambda n: {n}, lambda n: {key_of(n)}, _halves]
    found: dict[int, str] = {}
    for keys_of in spellings:
        owners, taken = defaultdict(set), set(found.values())
        for district in districts:
            for key in keys_of(district):
                owners[key].add(district)
        options = {
            at: {district for key in keys_of(name) - {""} for district in owners[key]}
            for at, name in enumerate(names)
            if at not in found
        }
        claims = Counter(district for choice in options.values() for district in choice)
        for at, choice in options.items():
            if len(choice) == 1 and claims[only := min(choice)] == 1 and only not in taken:
                found[at] = only
    return found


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
