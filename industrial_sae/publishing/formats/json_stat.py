"""The cube as a JSON-stat 2 dataset."""

import json
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.publishing.formats.cube import Dimension, cube_of
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.marks import CONFIDENTIAL

ROLES = {"geo": ("area", "province", "district"), "metric": ("contents",), "time": ("period",)}


def write_json_stat(edition: Edition, path: Path) -> None:
    cube, symbol = cube_of(edition), edition.settings.confidential_symbol
    dimensions: dict[str, Any] = {
        own.name: {"label": own.label, "category": _category(own)} for own in cube.dimensions
    }
    contents = dimensions["contents"]["category"]
    contents["unit"] = {
        code: {"label": unit, "decimals": decimals}
        for code, (unit, decimals) in zip(contents["index"], cube.units, strict=True)
    }
    marked = cube.cells.with_row_index().drop_nulls("status")
    status = marked.select(
        pl.col("index").cast(pl.String), pl.col("status").replace(CONFIDENTIAL, symbol)
    )
    meanings = {
        symbol if key == CONFIDENTIAL else key: edition.say(f"mark.{key}")
        for key in marked["status"].unique().sort()
    }
    dataset = {
        "version": "2.0",
        "class": "dataset",
        "label": cube.title,
        "updated": edition.made,
        "note": cube.notes,
        "id": list(dimensions),
        "size": [len(each.codes) for each in cube.dimensions],
        "role": {
            role: found
            for role, names in ROLES.items()
            if (found := [name for name in names if name in dimensions])
        },
        "dimension": dimensions,
        "value": cube.cells["value"].to_list(),
        "status": dict(status.rows()),
        "extension": {
            "language": edition.say.code,
            "release": edition.origins[-1].status,
            "status": {"label": meanings},
        },
    }
    path.write_bytes(json.dumps(dataset, ensure_ascii=False, allow_nan=False).encode() + b"\n")


def _category(dimension: Dimension) -> dict[str, Any]:
    codes, children = dimension.codes, dict[str, list[str]]()
    for code, parent in zip(codes, dimension.parents, strict=False):
        if parent is not None:
            children.setdefault(codes[parent], []).append(code)
    category = {"index": codes, "label": dict(zip(codes, dimension.labels, strict=True))}
    return category | ({"child": children} if children else {})
