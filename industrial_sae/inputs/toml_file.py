"""Read TOML as any editor saves it, survey.toml above all, and write a run's overrides for it."""

import logging
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from industrial_sae.errors import Fault, InputError
from industrial_sae.reading.formats.encodings import to_utf8
from industrial_sae.settings.base import LABELS, SOURCES, as_many
from industrial_sae.settings.yearly import Settings

LARGEST = 16 * 2**20
BACKSLASHES = "Write a path with / or in single quotes, as 'C:\\data\\sample.csv'."


def read_toml(path: Path) -> dict[str, Any]:
    """Return the file's contents, or raise an error that says how to mend it."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST + 1)
    except OSError as error:
        problem = f"cannot be read: {error.strerror}"
        raise InputError(Fault(str(path), problem, "Check the path.")) from None
    if len(data) > LARGEST:
        remedy = "Give tables with --directory and --sample."
        raise InputError(Fault(str(path), "is too large to be a survey.toml", remedy))
    data, encoding, guesses = to_utf8(str(path), data, None)
    if guesses:
        logging.getLogger("industrial_sae").warning(
            f"{path} was read as {encoding}. If accents look wrong, save it as UTF-8."
        )
    text = re.sub("\r\n?", "\n", data.decode()).rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            Fault(str(path), f"is not valid TOML: {error}", _hint(text, error))
        ) from None


def read_survey_file(path: Path) -> tuple[dict[str, Path], dict[str, Any]]:
    """Return the input files that a survey.toml names, relative to it, and its settings."""
    values = read_toml(path)
    if isinstance(publish := values.get("publish"), dict):  # these two belong to the whole run
        values |= {name: publish.pop(name) for name in (LABELS, "language") if name in publish}
    if str(values.get("language")).lower().endswith(".toml"):
        values["language"] = str(_file(path, "language", values["language"]).absolute())
    files = {name: _file(path, name, values.pop(name)) for name in SOURCES if name in values}
    for table in (values, values.get("publish")):
        if not isinstance(table, dict):
            continue
        if isinstance(folders := as_many(table.get("released")), list | tuple) and folders:
            table["released"] = [
                str(_file(path, "released", folder).absolute()) for folder in folders
            ]
        for name in {"key", "groups", "archive"} & set(table):
            table[name] = str(_file(path, name, table[name]).absolute())
    return files, values


def _hint(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    if re.search("[“”‘’]", line):
        return 'Use straight quotes ("), not typographic ones.'
    if "\xa0" in line:
        return "Replace the non-breaking space on that line with an ordinary one."
    if "\\" in line:
        return BACKSLASHES
    return f"Correct that line, with any text or code in quotes: {line.strip()[:100]}"


def _file(path: Path, name: str, value: Any) -> Path:
    if not isinstance(value, str) or not value.isprintable():
        raise InputError(Fault(str(path), f"'{name}' is not a path: {value!r}", BACKSLASHES))
    named = Path(value.replace("\\", "/"))
    with suppress(RuntimeError):  # ~old is no user's home, so it is a folder's name
        named = named.expanduser()
    return path.parent / named


def overrides_as_toml(settings: Settings) -> str:
    """Return a run's overrides, ready to be pasted into next year's survey.toml."""
    blocks = [
        "\n[[override]]\n" + tomli_w.dumps(override.model_dump(exclude_defaults=True))
        for override in settings.override
    ]
    return (
        "# The overrides of this run. Paste those that still hold at the end of survey.toml.\n"
        + "".join(blocks)
    )
