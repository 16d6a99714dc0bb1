"""The archive's folder: numbered entries that never change, and a log of them for people.

An entry is one folder, which gets its name only when it is whole. It has the hash of each of its
files, and of the entry before it.
"""

import getpass
import json
import logging
import os
import platform
import re
import shutil
import stat
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from industrial_sae.errors import Fault, InputError
from industrial_sae.support.writing import (
    new_file,
    new_folder,
    one_writer,
    remove_abandoned,
    sha256_of,
)

FORMAT = 1
MARK, LOG, RECORD = "archive.json", "log.txt", "entry.json"
CONTENT = {"run": "run", "release": "public", "plan": "plan", "key": "office.key"}
LONGEST_WAIT = 3600  # seconds, since a publish holds the archive while it works
RESTORE = (
    "Restore it from a backup. Without one, name a new archive, and bring this one and every"
    " public folder into it with the command archive."
)
NUMBERED = re.compile(r"(\d{4,})-(?:run|release|plan|key|withdrawal)(?:-|$)")
LOGGED = re.compile(r"^  entry (\d+): sha256 (\w+)\s*$", re.MULTILINE)

Kind = Literal["run", "release", "plan", "key", "withdrawal"]


def say(text: str) -> None:
    """Tell the user what was taken from the archive, or put into it."""
    logging.getLogger(__name__).info(text)


class Record(BaseModel):
    """What an entry says of itself. docs/stored-runs.md has each kind's ``facts``."""

    number: int
    kind: Kind
    period: str | None
    command: str
    who: str
    when: str
    reason: str | None = None
    inputs: dict[str, dict[str, str | None]] = {}  # by role: name, sha256, path from the archive
    facts: dict[str, Any] = {}
    files: dict[str, str] = {}
    after: str | None = None  # the hash of the entry before


class Entry(Record):
    """An entry in its place."""

    folder: Path

    @property
    def path(self) -> Path:
        """The run, public folder, plan or key that it holds."""
        return self.folder / CONTENT[self.kind]

    def __str__(self) -> str:
        return f"{self.kind} {self.number}{f' of {self.period}' * bool(self.period)}"


@dataclass
class Draft:
    """An entry that is being written. Its record takes what is set here by the end."""

    folder: Path
    path: Path  # where its content goes
    inputs: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)


def is_archive(folder: Path) -> bool:
    """Say whether a folder is an archive."""
    return (folder / MARK).is_file()


def require_outside(path: Path | None, root: str | Path | None) -> None:
    """Refuse to write anything but an entry into an archive."""
    if path and root and path.resolve().is_relative_to(Path(root).resolve()):
        remedy = "Leave --out out, or name a place outside it."
        raise InputError(Fault(str(path), "lies in the archive", remedy))


class Archive:
    """An archive's entries as they were last read, and the way to add one."""

    def __init__(self, root: str | os.PathLike[str], may_be_new: bool = False) -> None:
        self.root = _as_short_as_can_be(Path(root))
        if not is_archive(self.root):
            self._make(may_be_new)
        try:
            version = int(json.loads((self.root / MARK).read_bytes())["format"])
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(Fault(str(self.root / MARK), "cannot be read", RESTORE)) from None
        if version > FORMAT:
            problem = f"has format {version}, and this version reads up to {FORMAT}"
            raise InputError(Fault(str(self.root), problem, "Install a newer industrial-sae."))
        self._read()

    def _make(self, may_be_new: bool) -> None:
        root = self.root
        names = [path.name for path in root.glob("[!.]*")] if root.is_dir() else []
        if MARK in names:  # another command has just made it
            return
        if names or root.is_file():
            remedy = f"Name a new folder. If it was an archive, restore its {MARK}."
            raise InputError(Fault(str(root), "is not an archive", remedy))
        if not may_be_new:
            remedy = "Check the path. A new archive begins with run, plan or archive."
            raise InputError(Fault(str(root), "is not an archive yet", remedy))
        with suppress(OSError):  # which writing the mark reports
            # On Windows, such a mode would replace the permissions that colleagues inherit.
            root.mkdir(0o777 if sys.platform == "win32" else 0o700, parents=True, exist_ok=True)
        with self._locked():
            if not is_archive(root):
                self._write(MARK, json.dumps({"kind": "industrial-sae archive", "format": FORMAT}))
                say(f"Made a new archive, {root}. It is confidential, and needs a backup.")

    def _read(self) -> None:
        """Read the entries, and note each that is missing, damaged or changed."""
        self.entries, self.faults, self._hashes = list[Entry](), list[Fault](), dict[int, str]()
        # The log comes first: it never has an entry before the folder does.
        self._log = ""
        with suppress(OSError):
            self._log = (self.root / LOG).read_text("utf-8-sig", "replace")
        expected = {int(number): digest for number, digest in LOGGED.findall(self._log)}
        found = [
            (int(match[1]), path)
            for path in self.root.iterdir()
            if (match := NUMBERED.match(path.name))
        ]
        for number, folder in sorted(found):
            try:
                entry = Entry(folder=folder, **json.loads((folder / RECORD).read_bytes()))
                digest = sha256_of(folder / RECORD)
            except (OSError, ValueError, TypeError, ValidationError):
                self.faults.append(Fault(str(folder / RECORD), "is missing or damaged", RESTORE))
                continue
            if number in self._hashes:
                remedy = "Move one of them out, and bring it in with the command archive."
                self.faults.append(Fault(str(folder), "has another entry's number", remedy))
                continue
            is_changed = expected.get(number, digest) != digest or entry.number != number
            if is_changed or self._hashes.get(number - 1, entry.after) != entry.after:
                problem = "or the entry before it changed after it was written"
                self.faults.append(Fault(str(folder / RECORD), problem, RESTORE))
            self.entries.append(entry)
            self._hashes[number] = digest
        numbers = {number for number, _ in found}
        self.faults += [
            Fault(str(self.root), f"has lost its entry {number}", RESTORE)
            for number in range(1, max([0, *numbers, *expected]) + 1)
            if number not in numbers
        ]

    def require_whole(self) -> None:
        """Refuse an archive that may have forgotten something."""
        if self.faults:
            raise InputError(*self.faults)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other commands from adding an entry, and read those that they have added."""
        with self._locked():
            self._read()
            self.require_whole()
            remove_abandoned(self.root, r"\..*\.partial-")
            yield

    @contextmanager
    def _locked(self) -> Iterator[None]:
        mode = stat.S_IMODE(self.root.stat().st_mode) & 0o666 if self.root.exists() else 0o600
        with one_writer(self.root / LOG, LONGEST_WAIT, mode):
            yield

    @contextmanager
    def adding(
        self, kind: Kind, period: str | None, command: str, reason: str | None = None
    ) -> Iterator[Draft]:
        """Yield a draft, which is the next entry once the block ends well. The archive is held."""
        number, label = len(self.entries) + 1, re.sub(r"[^A-Za-z0-9]+", "-", period or "")
        name = f"{number:04}-{kind}-{label[:20]}".rstrip("-")
        with new_folder(self.root / name, private=False) as folder:
            draft = Draft(folder, folder / CONTENT.get(kind, ""))
            yield draft
            for lock in folder.glob(".*.lock"):
                lock.unlink()
            files = sorted(path for path in folder.rglob("*") if path.is_file())
            record = Record(
                number=number,
                kind=kind,
                period=period,
                command=command,
                who=_who(),
                when=datetime.now(UTC).isoformat(timespec="seconds"),
                reason=reason,
                inputs={role: self._input(source) for role, source in draft.inputs.items()},
                facts=draft.facts,
                files={path.relative_to(folder).as_posix(): sha256_of(path) for path in files},
                after=self._hashes.get(number - 1),
            )
            (folder / RECORD).write_text(json.dumps(record.model_dump(), indent=1) + "\n", "ascii")
            for path in (folder, *folder.rglob("*")):
                self._share(path)
        self._read()
        try:
            logged = {int(number) for number, _ in LOGGED.findall(self._log)}
            lines = (self._logged(entry) for entry in self.entries if entry.number not in logged)
            self._write(LOG, self._log + "".join(lines))
        except InputError:
            say(f"warning: {LOG} could not be written. The entry is safe; the next one logs it.")

    def _input(self, source: Mapping[str, Any]) -> dict[str, str | None]:
        """Describe an input, with a path that still holds if it moves along with the archive."""
        name, path = source["name"], None
        if source["sha256"] and (file := Path(source.get("path") or name)).is_file():
            path = str(file.resolve())
            with suppress(ValueError):  # on another drive
                path = Path(os.path.relpath(path, self.root.resolve())).as_posix()
        return {"name": name, "sha256": source["sha256"], "path": path}

    def _share(self, path: Path) -> None:
        """Give a path the archive's own permissions, so that whoever may use that may use all."""
        with suppress(OSError):  # some network shares have no modes
            mode = stat.S_IMODE(self.root.stat().st_mode)
            path.chmod(mode if path.is_dir() else mode & 0o666)

    def _write(self, name: str, text: str) -> None:
        with new_file(self.root / name) as draft:
            draft.write_text(text, "utf-8", "backslashreplace")
            self._share(draft)

    def _logged(self, entry: Entry) -> str:
        lines = [f"why: {entry.reason}"] * bool(entry.reason)
        lines += [
            f"{role}: {source['name']}" + f", sha256 {source['sha256']}" * bool(source["sha256"])
            for role, source in entry.inputs.items()
        ]
        lines += [
            f"{name}: {value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}"
            for name, value in entry.facts.items()
            if value not in (None, False, [], {})
        ]
        lines.append(f"entry {entry.number}: sha256 {self._hashes[entry.number]}")
        head = f"{entry.when}  {entry.who}  {entry.command}: {entry}, in {entry.folder.name}"
        return "\n  ".join(" ".join(line.split()) for line in (head, *lines)) + "\n\n"


def _as_short_as_can_be(path: Path) -> Path:
    """Spell a path from the working folder if that is shorter, since many messages have it."""
    spellings = [str(path.resolve())]
    with suppress(ValueError):  # on another drive
        spellings.append(os.path.relpath(spellings[0], Path.cwd().resolve()))
    return Path(min(spellings, key=len))


def _who() -> str:
    with suppress(OSError, KeyError, ImportError):  # an account without a name
        return f"{getpass.getuser()} on {platform.node()}"
    return f"someone on {platform.node()}"


def copy_out(source: Path, folder: Path, private: bool = True) -> None:
    """Copy a folder's files to a new folder, whole or not at all, and without their permissions."""
    with new_folder(folder, private) as draft:
        for path in sorted(source.rglob("*")):
            target = draft / path.relative_to(source)
            target.mkdir() if path.is_dir() else shutil.copyfile(path, target)
