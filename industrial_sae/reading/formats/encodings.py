"""Convert text in any usual encoding to UTF-8."""

import codecs
import re

from industrial_sae.errors import Fault, InputError
from industrial_sae.notes import Note
from industrial_sae.reading.formats.limits import BLOCK

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
MARKS = {
    "UTF-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "UTF-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# As Windows does, the five unassigned bytes stand for themselves.
WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
ESCAPED = re.compile("[\udc80-\udcff]")


def to_utf8(name: str, data: bytes, asked: str | None) -> tuple[bytes, str, list[Note]]:
    """Return the text as UTF-8 with no byte order mark, its encoding, and notes on any guess."""
    for label, marks in MARKS.items():
        if data.startswith(marks):
            return _recode(name, data, label), label, []
    if wide := _unmarked_utf16(data):
        return _recode(name, data, wide), "UTF-16", []
    marked = data.startswith(codecs.BOM_UTF8)
    data = data.removeprefix(codecs.BOM_UTF8)
    if _is_utf8(data):
        return data, "UTF-8", []
    if asked and not marked:
        return _recode(name, data, asked), asked, []
    if data.decode("utf-8", "ignore").isascii():
        text = codecs.charmap_decode(data, "strict", WESTERN)[0]
        return text.encode(), "Windows-1252", [Note("encoding", {"file": name})]
    text = data.decode("utf-8", "surrogateescape")
    text = ESCAPED.sub(lambda escaped: WESTERN[ord(escaped[0]) - 0xDC00], text)
    return text.encode(), "UTF-8 and Windows-1252", [Note("encoding.mixed", {"file": name})]


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), BLOCK):
            decoder.decode(data[start : start + BLOCK])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _recode(name: str, data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).removeprefix("\ufeff").encode()
    except LookupError:
        problem = f"cannot be read as '{encoding}', which is not a known encoding"
        remedy = "Give --encoding a name such as windows-1252, latin-1 or cp850."
    except UnicodeError:
        problem = f"is not valid {encoding} text"
        remedy = "Check that the file is whole, and any --encoding; or save it again as UTF-8."
    raise InputError(Fault(name, problem, remedy))
