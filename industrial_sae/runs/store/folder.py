"""A run's folder: writing it, checking it against its manifest, and reading it back."""

import hashlib
import json
import logging
import math
import os
import shutil
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.cleaned import Inputs, StoredTable
from industrial_sae.inputs.toml_file import overrides_as_toml
from industrial_sae.reading.formats.frames import parquet_file
from industrial_sae.reading.periods import lacks_century, period_key
from industrial_sae.runs.record import (
    BY_SECTOR,
    CELL_TOTALS,
    CSV_COPIES,
    FOR_REFITTING,
    OWNERS,
    TABLES,
    WHOLE_RUN,
    RunRecord,
    RunSource,
    keeps_its_fit,
)
from industrial_sae.runs.store.migration import migrated
from industrial_sae.settings.base import PREVIOUS, validated
from industrial_sae.settings.publishing import LANGUAGES
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.threads import MANY_ROWS, in_parallel
from industrial_sae.support.writing import flush, new_folder, sha256_of, write_csv, write_lines

FORMAT = 5
MANIFEST = "manifest.json"
OVERRIDES = "overrides.toml"
ALSO_AS_CSV = ("estimates", "fits", "calibration", "notes")
INPUTS = (
    *("directory", "sample", "sectors", "controls", "notes", "covariates", "previous", "known"),
    *("labels", "language", "register", "by_establishment", "by_enterprise", "correspondence"),
)
# The format that brought a table.
SINCE = {
    "factors": 2,
    "size_measures": 3,
    "ratios": 3,
    "links": 3,
    "weighted": 4,
    "parameters": 4,
    "province_totals": 5,
}
PROVINCE_TOTALS = "province_totals.csv"  # only where the assisted estimator is used
PROVENANCE = ("id", "created", "versions", "method", "parent", "history")
GROUP_BYTES, BUFFER_BYTES = 4 << 20, 1 << 20
ESTIMATES_CSV, BLOCK_ROWS = "estimates.csv", 4096  # the rows that are copied or written together
RESTORE = "Restore the folder from a backup, or make the run again."


class DamagedRun(InputError):
    """The folder holds a run, but not as it was written."""


def save_run(run: RunRecord, folder: Path) -> None:
    """Write a run to a new folder, whole or not at all."""
    with new_folder(folder) as draft:
        files = _write_tables(run, draft)
        (draft / OVERRIDES).write_bytes(overrides_as_toml(run.settings).encode())
        files[OVERRIDES] = sha256_of(draft / OVERRIDES)
        settings = json.loads(run.settings.model_dump_json())  # with infinity as text
        manifest = {
            "format": FORMAT,
            **run.provenance,
            "keeps_fit": keeps_its_fit(run),
            "settings": settings,
            "settings_sha256": _digest(settings),
            "inputs": run.inputs.sources,
            "files": files,
        }
        text = json.dumps(manifest, indent=2, ensure_ascii=False) + "\n"
        (draft / MANIFEST).write_text(text, encoding="utf-8", errors="backslashreplace")


def _write_tables(run: RunRecord, draft: Path) -> dict[str, str]:
    """Write each table's file, and return their hashes. A table may be made as its turn comes."""
    names = [f"{name}.csv" for name in ALSO_AS_CSV] + [f"{name}.parquet" for name in TABLES]
    names += [PROVINCE_TOTALS] * run.settings.is_assisted
    names += [f"inputs/{name}.parquet" for name in INPUTS if getattr(run.inputs, name) is not None]
    (draft / "inputs").mkdir()
    is_large, flushes = len(run.estimates) + len(run.inputs.directory) > MANY_ROWS, []

    def store(name: str) -> str:
        path = draft / name
        frame = getattr(run if path.parent == draft else run.inputs, path.stem)
        stored, reuse = run.inputs.stored.get(name), _splice if name == ESTIMATES_CSV else _copy
        copied = reuse(stored, frame, path) if stored else None
        if not copied:
            _write(frame, path)
        if is_large:  # the disk catches up meanwhile; else the finished folder is flushed at once
            flushes.append(disk.submit(flush, path))
        return copied or sha256_of(path)

    with ThreadPoolExecutor(1) as disk:
        files = dict(zip(names, in_parallel(store, names, is_large), strict=True))
    for flushed in flushes:
        flushed.result()
    return files


def _copy(stored: StoredTable, frame: pl.DataFrame, path: Path) -> str | None:
    """Copy the earlier file and give its hash, if it holds this very table and is undamaged."""
    if stored.frame.schema == frame.schema and stored.frame.equals(frame):
        with suppress(OSError):
            shutil.copyfile(stored.path, path)
            if sha256_of(path) == stored.sha256:
                return stored.sha256
    return None


def _splice(stored: StoredTable, frame: pl.DataFrame, path: Path) -> str | None:
    """Write CSV with the earlier file's lines for the rows that are unchanged, and give its hash.

    It gives None unless those lines, one for each row, prove to be that whole file, undamaged.
    """
    if stored.frame.schema != frame.schema or len(stored.frame) != len(frame):
        return None
    blocks = [(at, BLOCK_ROWS) for at in range(0, len(frame), BLOCK_ROWS)]
    is_same = [frame.slice(*block).equals(stored.frame.slice(*block)) for block in blocks]
    if not any(is_same):
        return None
    write_csv(frame.clear(), path)
    with suppress(OSError):
        with stored.path.open("rb", BUFFER_BYTES) as earlier, path.open("r+b") as file:
            digest = hashlib.sha256(earlier.readline())
            file.seek(0, os.SEEK_END)
            for block, is_kept in zip(blocks, is_same, strict=True):
                rows = frame.slice(*block)
                digest.update(lines := b"".join(islice(earlier, len(rows))))
                file.write(lines) if is_kept else write_lines(rows, file)
        if digest.hexdigest() == stored.sha256:
            return sha256_of(path)
    return None


def _write(frame: pl.DataFrame, path: Path) -> None:
    if path.suffix == ".csv":
        write_csv(frame, path)
        return
    options: dict[str, Any] = {"compression": "snappy"}
    if path.stem == "parameters":
        # Doubles without a pattern do not compress. A row may hold megabytes of them, and a group
        # of rows is copied whole on its way.
        groups = 1 + int(frame.estimated_size()) // GROUP_BYTES
        options = {"compression": "uncompressed", "row_group_size": 1 + len(frame) // groups}
    with path.open("wb") as file:
        frame.write_parquet(file, statistics=False, **options)


def _digest(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()


def read_manifest(folder: Path) -> dict[str, Any]:
    """Read a folder's manifest, if it is sound and of a format that this version reads."""
    path = folder / MANIFEST
    if not any((folder / name).exists() for name in (MANIFEST, "estimates.parquet")):
        problem = "is not a run's folder" if folder.exists() else "does not exist"
        raise InputError(Fault(str(folder), problem, "Give the folder that --out named."))
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] > FORMAT:
            problem = f"has format {manifest['format']}, and this version reads up to {FORMAT}"
            raise InputError(Fault(str(folder), problem, "Install a newer industrial-sae."))
        kinds = {"settings": dict, "inputs": dict, "files": dict, "history": list, "versions": dict}
        kinds |= dict.fromkeys(("id", "created", "settings_sha256"), str)
        if manifest["format"] >= 1 and all(isinstance(manifest[k], t) for k, t in kinds.items()):
            return manifest
        problem = "is damaged"
    except InputError:
        raise
    except OSError as error:
        problem = f"cannot be read: {error.strerror}"
    except (ValueError, KeyError, TypeError):
        problem = "is damaged"
    raise DamagedRun(Fault(str(path), problem, RESTORE))


def _tables(manifest: dict[str, Any]) -> list[str]:
    return [name for name in TABLES if manifest["format"] >= SINCE.get(name, 1)]


def _inputs(manifest: dict[str, Any], needs: Collection[str]) -> list[str]:
    """Name the input tables that the folder has and the question needs."""
    lacks = {
        "controls": "controls" not in manifest["inputs"],
        **dict.fromkeys(("previous", "known"), "previous" not in manifest["inputs"]),
        "covariates": not manifest["settings"].get("covariates"),
        "labels": "labels" not in manifest["inputs"],
        "language": manifest["settings"].get("language", "en") in LANGUAGES,
        **{
            name: f"inputs/{name}.parquet" not in manifest["files"]
            for name in ("register", "by_establishment", "by_enterprise", "correspondence")
        },
    }
    if FOR_REFITTING not in needs:
        lacks |= dict.fromkeys(("known", "register"), True)
    return [name for name in INPUTS if not lacks.get(name)]


def damage(
    folder: Path, manifest: dict[str, Any], needs: Collection[str] = WHOLE_RUN
) -> list[Fault]:
    """Return a fault for every file that is not as the manifest says."""
    expected = [f"{name}.csv" for name in ALSO_AS_CSV if CSV_COPIES in needs]
    expected += [PROVINCE_TOTALS] * (CSV_COPIES in needs and PROVINCE_TOTALS in manifest["files"])
    expected += [f"{name}.parquet" for name in _tables(manifest) if name in needs]
    expected += [f"inputs/{name}.parquet" for name in _inputs(manifest, needs)]
    expected.append(OVERRIDES)
    problems = {}
    if _digest(manifest["settings"]) != manifest["settings_sha256"]:
        problems[MANIFEST] = "has settings that do not match their hash"

    def check(name: str) -> str | None:
        return problem_of(folder / name, manifest["files"].get(name))

    checked = zip(expected, in_parallel(check, expected), strict=True)
    problems |= {name: problem for name, problem in checked if problem}
    return [Fault(str(folder / name), problem, RESTORE) for name, problem in problems.items()]


def _needed_of(name: str, table: pl.LazyFrame, needs: Collection[str]) -> pl.LazyFrame:
    """Select the rows and columns of a stored table that a question reads."""
    if name == "estimates" and BY_SECTOR in needs:
        return table.filter(
            (pl.col("activity_level") != "subclass") | (pl.col("area_level") == "region")
        )
    if name == "cells" and CELL_TOTALS in needs:
        return table.select("kept", "predicted", "shift")
    if name == "inputs/previous" and FOR_REFITTING not in needs:
        return table.drop("id", "nace", "district", "employment")
    if name == "inputs/directory" and not {OWNERS, FOR_REFITTING} & set(needs):
        return table.drop("enterprise", strict=False)
    return table


def read_run(
    folder: Path,
    manifest: dict[str, Any],
    is_checked: bool = False,
    needs: Collection[str] = WHOLE_RUN,
) -> dict[str, Any]:
    """Read the fields of a RunRecord, whether or not the files match their hashes."""

    def read(name: str) -> pl.DataFrame:
        path = folder / f"{name}.parquet"
        try:
            if not is_checked and sha256_of(path) != manifest["files"].get(f"{name}.parquet"):
                table = parquet_file(path.read_bytes()).read()
                table.validate(full=True)
                return pl.DataFrame(table)
            with path.open("rb") as file:
                return _needed_of(
                    name, pl.scan_parquet(file, parallel="prefiltered"), needs
                ).collect()
        except (Exception, pl.exceptions.PanicException):  # Arrow's are of many kinds
            raise DamagedRun(Fault(str(path), "is missing or damaged", RESTORE)) from None

    wanted = [f"inputs/{name}" for name in _inputs(manifest, needs)]
    wanted += [name for name in _tables(manifest) if name in needs]
    tables = dict(zip(wanted, in_parallel(read, wanted), strict=True))
    frames: dict[str, Any] = {name: tables[f"inputs/{name}"] for name in _inputs(manifest, needs)}
    files = {f"inputs/{name}.parquet": frame for name, frame in frames.items() if is_checked}
    if is_checked and "estimates" in tables and manifest["format"] == FORMAT:
        files[ESTIMATES_CSV] = tables["estimates"]
    stored = {
        name: StoredTable(frame.clone(), folder / name, manifest["files"][name])
        for name, frame in files.items()
    }
    frames.setdefault("controls", None)
    inputs = Inputs(**frames, sources=manifest["inputs"], stored=stored)
    fields = {
        "settings": validated(Settings, manifest["settings"], str(folder / MANIFEST)),
        "inputs": inputs,
        "provenance": {key: manifest.get(key) for key in PROVENANCE},
        "folder": folder,
        **{name: tables.get(name, pl.DataFrame()) for name in _tables(manifest)},
    }
    return migrated(fields, manifest["format"])


def load_run(folder: Path, needs: Collection[str] = WHOLE_RUN) -> dict[str, Any]:
    """Read the fields of a RunRecord, once the files that it ``needs`` match their hashes."""
    manifest = read_manifest(folder)
    if not manifest.get("keeps_fit"):  # which no format before 4 does
        needs = WHOLE_RUN  # a migration may read any table, and so may the recovery of its fit
    if faults := damage(folder, manifest, needs):
        raise DamagedRun(*faults)
    return read_run(folder, manifest, True, needs)


def opened(run: RunSource, needs: Collection[str] = WHOLE_RUN) -> RunRecord:
    """Return a run as it is, or open its folder.

    Of a stored run, only the inputs and the tables in ``needs`` are checked and read. The rest is
    empty.
    """
    return run if isinstance(run, RunRecord) else RunRecord(**load_run(Path(run), needs))


def previous_folder(run: RunRecord) -> Path | None:
    """Return the folder of the previous period's run, if there is one and it is still there."""
    source = run.inputs.sources.get(PREVIOUS, {})
    with suppress(InputError):
        if (
            source
            and read_manifest(folder := Path(source.get("folder") or ""))["id"] == source["id"]
        ):
            return folder
    if source:
        logging.getLogger(__name__).warning(
            "warning: the previous run's folder was not found. To show it, give --earlier."
        )
    return None


def with_table(run: RunRecord, name: str) -> RunRecord:
    """Read one more table into a run that was ``opened`` in part."""
    assert run.folder
    path = run.folder / f"{name}.parquet"
    if problem := problem_of(path, read_manifest(run.folder)["files"].get(path.name)):
        raise DamagedRun(Fault(str(path), problem, RESTORE))
    with path.open("rb") as file:
        table: dict[str, Any] = {name: pl.read_parquet(file)}
    return replace(run, **table)


def problem_of(path: Path, sha256: str | None) -> str | None:
    """Say how a file differs from its hash, or return None if it does not."""
    try:
        is_same = sha256_of(path) == sha256
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    return None if is_same else "does not match its hash: it changed after it was written"


def in_order_of_time(runs: Sequence[RunSource]) -> list[RunSource]:
    """Sort runs by period, without opening stored ones. Each needs a period of its own."""
    faults, seen, periods = list[Fault](), dict[Any, tuple[str, RunSource]](), list[str]()
    for at, run in enumerate(runs, 1):
        if isinstance(run, RunRecord):
            name, period = str(run.folder or f"run {at}"), run.settings.period
        else:
            name, period = str(run), read_manifest(Path(run))["settings"].get("period")
        if not period:
            faults.append(Fault(name, "has no period", "Run it again with --period."))
        elif (key := period_key(period) or (math.inf, at)) in seen:
            problem = f"has the same period as {seen[key][0]}: {period}"
            faults.append(Fault(name, problem, "Give one run for each period."))
        else:
            seen[key] = name, run
            periods.append(period)
    if lacks_century(periods):
        problem = f"cannot be put in order without their century: {listed(periods)}"
        faults.append(Fault("periods", problem, "Run them again with the year in full, as 1999."))
    if faults:
        raise InputError(*faults)
    return [seen[key][1] for key in sorted(seen)]
