"""Where a reader finds things: the sheets' names, and the row of their headers."""

import re

INDEX, LONGEST_NAME, HEADER_ROW = "_index", 31, 3


def sheet_names(wanted: list[str]) -> list[str]:
    """Names that Excel takes: short, different whatever their case, and without []:*?/\\."""
    taken, names = {INDEX, "history"}, []
    for text in wanted:
        name = base = _cut(re.sub(r"[\[\]:*?/\\\x00-\x1f]", "_", text), LONGEST_NAME) or "Sheet"
        copy = 1
        while name.casefold() in taken:
            copy += 1
            name = f"{_cut(base, LONGEST_NAME - len(str(copy)) - 3)} ({copy})"
        taken.add(name.casefold())
        names.append(name)
    return names


def _cut(text: str, length: int) -> str:
    """Excel counts in UTF-16."""
    return text.encode("utf-16-le")[: 2 * length].decode("utf-16-le", "ignore").strip("' ")
