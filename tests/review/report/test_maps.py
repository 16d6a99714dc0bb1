"""Reading boundaries, matching their names and drawing them."""

import json

import numpy as np
import pytest

import industrial_sae as sae
from industrial_sae.review.report.maps import (
    Shape,
    by_quantiles,
    draw,
    match_districts,
    read_boundaries,
)

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]


def collection(*features):
    return json.dumps({"type": "FeatureCollection", "features": features})


def feature(ring=SQUARE, **properties):
    return {"properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}


@pytest.mark.parametrize(
    ("names", "districts", "expected"),
    [
        (["ALTO-DEBA", "7"], ["007", "Alto Deba"], {0: "Alto Deba", 1: "007"}),
        (["Goi / Alto", "Baja"], ["Alto", "Behe/Baja"], {0: "Alto", 1: "Behe/Baja"}),
        (["Añana (comarca)", "Deba (town)"], ["Añana", "Deba"], {0: "Añana"}),
        (["Alto Deba"], ["Deba", "Bajo Deba"], {}),
        (["A / B"], ["A", "B"], {}),
        (["A", "A / B"], ["A", "B"], {0: "A"}),
        (["A", "A"], ["A"], {0: "A", 1: "A"}),
        (["X / A", "Y / A"], ["A"], {}),
        (["Pena", "Peña", "PENA"], ["Peña", "Pena"], {0: "Pena", 1: "Peña"}),
        (["", "X /"], ["Y /"], {}),
    ],
)
def test_names_match_loosely_but_never_doubtfully(names, districts, expected):
    assert match_districts(names, districts) == expected


def test_the_property_is_the_best_match_unless_it_is_named(tmp_path):
    path = tmp_path / "map.geojson"
    path.write_text(collection(feature(old="B", new="A"), feature(old="Z", new="B")))
    assert [s.district for s in read_boundaries(path, ["A", "B"], None)] == ["A", "B"]
    assert [s.district for s in read_boundaries(path, ["A", "B"], "old")] == ["B", None]
    with pytest.raises(sae.InputError, match="Did you mean 'new'"):
        read_boundaries(path, ["A"], "neww")


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (None, "cannot be read"),
        ("{", "is not JSON"),
        ("[]", "not a GeoJSON"),
        ('{"type": "Topology"}', "not a GeoJSON"),
        (collection({"geometry": None}, {"geometry": {"type": "Point"}}), "no polygons"),
        (collection(3), "malformed"),
        (collection(feature([[0, 0], [1], [2, 2]], name="A")), "malformed"),
        (collection(feature([[0, 0], [1, None], [2, 2]], name="A")), "malformed"),
        (collection(feature([[0, 0], [1, "x"], [2, 2]], name="A")), "malformed"),
        (collection(feature()), "has no names"),
        (collection(feature(name="Z")), "none of the districts"),
    ],
)
def test_bad_boundaries_are_input_errors(tmp_path, text, problem):
    if text:
        (tmp_path / "map").write_text(text)
    with pytest.raises(sae.InputError, match=problem):
        read_boundaries(tmp_path / "map", ["A"], None)


@pytest.mark.parametrize(
    ("corner", "sides", "width"),
    [((0, 59.5), (1, 1), 500), ((5e5, 4e6), (250, 1000), 250), ((179.5, -0.5), (-359, 1), 1000)],
    ids=["degrees", "metres", "date line"],
)
def test_shapes_keep_their_proportions(corner, sides, width):
    atlas = draw([Shape("A", "A", [np.array(SQUARE) * sides + corner])], ["A"])
    assert (atlas.width, atlas.height) == pytest.approx((width, 1000), abs=1)


def test_outlines_are_simplified_and_far_strangers_left_out():
    angle = np.linspace(0, 2 * np.pi, 100_000)
    circle = np.c_[np.cos(angle), np.sin(angle)]
    atlas = draw([Shape("A", "A", [circle]), Shape("Z", None, [circle + 50])], ["A", "B"])
    (outline,) = atlas.outlines
    assert len(outline.path) < 20_000
    assert outline.centre == (500, 500)
    assert (atlas.no_shape, atlas.no_district) == (["B"], ["Z"])


def test_shades_rise_with_the_values():
    shading = by_quantiles({str(n): float(n) for n in range(11)} | {"none": None})
    assert list(shading.shades.values()) == [0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4]
    assert by_quantiles({"A": 0.0, "B": 0.0}).legend == [(0, "0")]
