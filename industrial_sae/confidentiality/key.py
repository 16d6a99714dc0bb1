"""The office's secret for noise: what it takes to move each enterprise alike, every time.

An enterprise's amount of noise follows from the secret. Its direction was chosen to balance its
cells when it was first seen, so the file remembers it, under a tag that names nobody. It also
remembers each establishment's factor, which must outlast a correction of its enterprise.
"""

import base64
import hmac
import json
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from industrial_sae.errors import Fault, InputError
from industrial_sae.support.types import Floats
from industrial_sae.support.writing import new_file, one_writer

WIDEST = 1.5  # times p%
KIND = "industrial-sae noise key 1"
Tags = NDArray[np.uint64]
RESTORE = (
    "Restore the key from its latest backup. With other noise, each firm would be published twice,"
    " and the two figures together would narrow down the true one."
)


def _draws(secret: bytes, names: Iterable[str]) -> Tags:
    digests = b"".join(hmac.digest(secret, name.encode(), "sha256") for name in names)
    return np.frombuffer(digests, "<u8").reshape(-1, 4).T


def sizes_of(draws: Tags, p_percent: float) -> Floats:
    """Turn draws into shares, which lie evenly between p% and WIDEST times that."""
    return np.asarray(p_percent / 100 * (1 + (WIDEST - 1) * draws / 2.0**64))


def shares_from(secret: bytes, names: Iterable[str], p_percent: float) -> Floats:
    """Return each name's signed share for a revision's blur, which is unrelated to its noise."""
    _, amount, coin, _ = _draws(secret, (f"revision {name}" for name in names))
    return np.where(coin % np.uint64(2), 1, -1) * sizes_of(amount, p_percent)


@dataclass
class Key:
    """The secret from which the factors follow, and the directions given out so far."""

    path: Path
    secret: bytes
    p_percent: float
    editions: list[str] = field(default_factory=list)  # a public name for each state of the file
    up: Tags = field(default_factory=lambda: np.zeros(0, np.uint64))
    down: Tags = field(default_factory=lambda: np.zeros(0, np.uint64))
    controls: dict[str, float] = field(default_factory=dict)  # by tag: what a control was moved to
    has_grown: bool = True
    units: Tags = field(default_factory=lambda: np.zeros(0, np.uint64))  # in order
    factors: Floats = field(default_factory=lambda: np.zeros(0))  # that those establishments have
    moves_employment: bool = False  # as the first keys did, and so must go on doing

    def draws(self, names: Iterable[str]) -> Tags:
        """Return four numbers for each name, as [4, name], which look random without the secret."""
        return _draws(self.secret, names)

    def save(self) -> None:
        """Write what has been added, unless another command has written the file meanwhile.

        If that one added just the same, as for another language, its edition serves for both.
        """
        if not self.has_grown:
            return
        with one_writer(self.path):
            stored = open_key(self.path, self.p_percent)
            if stored.editions == self.editions:
                self._write()
            elif self._gives_the_noise_of(stored):
                self.editions = stored.editions
            else:
                problem = "was changed by another command while these tables were made"
                remedy = "Nothing was written. Repeat this command, so that both use one noise."
                raise InputError(Fault(str(self.path), problem, remedy))
        self.has_grown = False

    def _gives_the_noise_of(self, other: "Key") -> bool:
        return (
            (self.secret, self.controls) == (other.secret, other.controls)
            and np.array_equal(self.up, other.up)
            and np.array_equal(self.down, other.down)
            and np.array_equal(self.factors, other.factors)
        )

    def _write(self) -> None:
        self.editions.append(secrets.token_hex(8))
        content = {
            "kind": KIND,
            "notice": "Secret. Keep it for good, and back it up after each release.",
            "secret": self.secret.hex(),
            "p_percent": self.p_percent,
            "editions": self.editions,
            "controls": self.controls,
            "up": base64.b64encode(self.up.astype("<u8").tobytes()).decode(),
            "down": base64.b64encode(self.down.astype("<u8").tobytes()).decode(),
            "units": base64.b64encode(self.units.astype("<u8").tobytes()).decode(),
            "factors": base64.b64encode(self.factors.astype("<f8").tobytes()).decode(),
            "moves_employment": self.moves_employment,
        }
        with new_file(self.path) as draft:
            draft.write_text(json.dumps(content | {"check": _check(content)}, indent=1), "ascii")


def open_key(path: Path, p_percent: float | None = None) -> Key:
    """Read the key in that file, or make a new one if there is no file. Nothing is written yet.

    Any ``p_percent`` must be the key's own.
    """
    if not path.exists():
        return Key(path, secrets.token_bytes(32), p_percent or 0)
    try:
        content = json.loads(path.read_bytes())
        is_sound = content["kind"] == KIND and content.pop("check") == _check(content)
    except OSError as error:
        raise InputError(Fault(str(path), f"cannot be read: {error.strerror}", RESTORE)) from None
    except (ValueError, LookupError, TypeError):
        is_sound = False
    if not is_sound:
        raise InputError(Fault(str(path), "is damaged, or is not a key for noise", RESTORE))
    if p_percent not in (None, content["p_percent"]):
        problem = f"was made for a p of {content['p_percent']:g}%, not {p_percent:g}%"
        remedy = "Keep that p. Two amounts of noise on one firm would give its true figure away."
        raise InputError(Fault(str(path), problem, remedy))
    up, down, units, factors = (
        np.frombuffer(
            base64.b64decode(content.get(name, "")), "<f8" if name == "factors" else "<u8"
        )
        for name in ("up", "down", "units", "factors")
    )
    stored = bytes.fromhex(content["secret"]), content["p_percent"], content["editions"]
    return Key(
        path,
        *stored,
        up,
        down,
        content["controls"],
        False,
        units,
        factors,
        content.get("moves_employment", True),
    )


def _check(content: dict[str, object]) -> str:
    return hmac.digest(KIND.encode(), json.dumps(content, sort_keys=True).encode(), "sha256").hex()
