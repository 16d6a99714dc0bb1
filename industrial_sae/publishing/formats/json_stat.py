"""The cube as a JSON-stat 2 dataset."""

import json
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.publishing.figures.flags import CONFIDENTIAL
from industrial_sae.publishing.formats.cube import cube_of
from industrial_sae.publishing.formats.public_content import Edition

ROLES = {"area": "geo", "contents": "metric", "period": "time"}


def write_json_stat(edition: Edition, path: Path) -> None:
    cube, symbol = cube_of(edition), edition.settings.confidential_symbol
    dimensions: dict[str, Any] = {
        name: {
            "label": label,
            "category": {"index": codes, "label": dict(zip(codes, labels, strict=True))},
        }
        for name, label, codes, labels in cube.dimensions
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
        "note": cube.notes,
        "id": list(dimensions),
        "size": [len(each.codes) for each in cube.dimensions],
        "role": {role: [name] for name, role in ROLES.items() if name in dimensions},
        "dimension": dimensions,
        "value": cube.cells["value"].to_list(),
        "status": dict(status.rows()),
        "extension": {"language": edition.say.code, "status": {"label": meanings}},
    }
    path.write_bytes(json.dumps(dataset, ensure_ascii=False, allow_nan=False).encode() + b"\n")
