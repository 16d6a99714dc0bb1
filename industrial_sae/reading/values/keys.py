"""Match ids and names that are spelt differently, without ever merging two that are distinct."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import TypeVar

import numpy as np
import polars as pl

from industrial_sae.reading.values.codes import parts_of
from industrial_sae.reading.values.spelling import BLANK, Labels, fold, unwrapped

Ids = TypeVar("Ids", pl.Series, pl.Expr)
PLAIN_ID = r"^(?:[A-Za-z][A-Za-z0-9]*|[1-9][0-9]*)$"  # only its case can differ
WHOLE = r"^0*([0-9]+?)(?:[.,]00?)?$"
DECIMAL = re.compile(r"[0-9]+[.,][0-9]+")
# What a tax number may have in front: its country, or its own name.
PREFIX = (
    "^(?:atu?|be|bg|che?|cy|cz|de|dk|ee|el|es|fi|fr|gb|gr|hr|hu|ie|it|lt|lu|lv|mt|nl|no|pl|pt|ro|se"
    "|si|sk|xi|[nc]if|vat)([a-z]?[0-9]{7}[a-z0-9]*)$"
)
TAX_NUMBER = 7  # characters from which an id is hardly another's by chance
CHECK_DIGITS = ((0, 1), (0, 2), (0, 3), (2, 0), (1, 0))  # how many may stand in front, and behind


@lru_cache(maxsize=2**14)
def key_of(name: str) -> str:
    """Return a key that is the same for all the spellings of one name.

    >>> key_of("007"), key_of("7.0"), key_of("ÁLAVA ")
    ('7', '7', 'alava')
    """
    return re.sub(WHOLE, r"\1", fold(unwrapped(name)))


def _as_decimal(name: str) -> Hashable:
    return float(name.replace(",", ".")) if DECIMAL.fullmatch(name) or name.isdecimal() else name


def _as_code(name: str) -> Hashable:
    parts = parts_of(name)
    return "".join(parts).lstrip("0") if parts else name


def name_finder(known: Iterable[str], codes: bool = False) -> Callable[[str], str | None]:
    """Return a function that gives a name's known spelling, where it has exactly one.

    With ``codes``, the names may be activity codes.
    """
    known = list(known)
    exact = set(known)
    # C25 may stand for the code 25, but not for another sector whose name holds 25, such as S25.
    as_code = [_as_code] if codes and all(re.fullmatch("[0-9.]+", name) for name in known) else []
    keys: list[Callable[[str], Hashable]] = [key_of, _as_decimal, *as_code]
    spellings: dict[Callable[[str], Hashable], dict[Hashable, list[str]]] = {}

    def find(name: str) -> str | None:
        if name in exact:
            return name
        for key in keys:
            if key not in spellings:
                spellings[key] = defaultdict(list)
                for spelling in known:
                    spellings[key][key(spelling)].append(spelling)
            if len(candidates := spellings[key].get(key(name), [])) == 1:
                return candidates[0]
        return None

    return find


def match_names(
    names: Sequence[str], known: Iterable[str], codes: bool = False
) -> list[str | None]:
    """Return each name's known spelling, where it has exactly one.

    With ``codes``, the names may be activity codes.
    """
    return list(map(name_finder(known, codes), names))


def match_name(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that this one spells, if there is exactly one."""
    return match_names([name], known)[0]


def usual_spellings(labels: Labels, within: Labels | None = None) -> list[str]:
    """Return each name's most frequent spelling.

    Names in different groups of ``within`` stay apart.
    """
    keys: list[Hashable] = [key_of(name) for name in labels.names]
    if len(set(keys)) == len(keys):
        return labels.names
    filled = labels.index != BLANK
    counts = np.bincount(labels.index[filled], minlength=len(keys))
    if within is not None:
        home = np.zeros(len(keys), np.int64)
        home[labels.index[filled]] = within.index[filled]
        keys = list(zip(keys, home.tolist(), strict=True))

    def rank(at: int) -> tuple[int, bool, bool]:
        name = labels.names[at]
        return counts[at], name not in (name.upper(), name.lower()), not name.isascii()

    usual = {keys[at]: labels.names[at] for at in sorted(range(len(keys)), key=rank)}
    return [usual[key] for key in keys]


def near_twins(names: Iterable[str]) -> list[str]:
    """List the names that a stray mark may have made two. A mark between digits is no stray one.

    >>> near_twins(["Food", "Food.", "1.1", "11"])
    ["'Food' and 'Food.'"]
    """
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for name in sorted(set(names)):
        bare = re.sub(r"(?<![0-9])\W|\W(?![0-9])", "", key_of(name)).strip("_")
        groups[key_of(bare)][key_of(name)] = f"'{name}'"
    return [
        " and ".join(twins.values()) for bare, twins in groups.items() if bare and len(twins) > 1
    ]


def id_keys(ids: pl.Series) -> pl.Series:
    """Return ``key_of`` for millions of ids, which may also be written with thousands marks."""
    odd = (~ids.str.contains(PLAIN_ID)).arg_true()
    keys = ids.str.to_lowercase().alias("id")
    return keys.scatter(odd, _odd_id_keys(ids.gather(odd))) if len(odd) else keys


def quick_keys(ids: Ids) -> Ids:
    """Drop the ids' case and leading zeros, for work that each run does on a whole directory."""
    return ids.str.to_lowercase().str.strip_chars_start("0")


def _odd_id_keys(ids: pl.Series) -> pl.Series:
    text = pl.col("id").str.replace(r"""^="(.*)"$|^'(.*)$""", "${1}${2}").str.strip_chars()
    text = text.str.normalize("NFKD").str.replace_all(r"[\p{Mn}\p{Cf}]", "").str.to_lowercase()
    unit = pl.col("id")
    bare = unit.str.replace("[.,]00?$", "")
    key = (
        pl.when(unit.str.contains(r"^[1-9][0-9]{0,2}([., ][0-9]{3})+([.,]00?)?$"))
        .then(bare.str.replace_all("[., ]", ""))
        .when(unit.str.contains(r"^[1-9]e\+0[5-9]$"))  # as R writes 100000
        .then(unit.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False).cast(pl.String))
        .otherwise(unit.str.replace(WHOLE, "${1}"))
    )
    return ids.to_frame("id").select(text).select(key).to_series()


def id_candidates(ids: pl.Series, known: pl.Series) -> pl.Series:
    """Return, for each id, the list of known ids that it may be a spelling of."""
    wanted = id_keys(ids).to_frame("key")
    spellings = (
        pl.DataFrame({"key": id_keys(known), "known": known})
        .join(wanted, on="key", how="semi")
        .group_by("key")
        .agg(pl.col("known").unique().sort())
    )
    matches = wanted.join(spellings, on="key", how="left", maintain_order="left")["known"]
    return matches.to_frame().select(pl.col("known").fill_null([])).to_series()


def nearest_id(unit: str, known: pl.Series) -> str | None:
    """Return the known id that is most like this one, if any is close.

    It looks only among the ids that begin or end alike, since there may be millions.
    """
    half = max(len(unit) // 2, 1)
    for length in range(max(len(unit) - 1, half), half - 1, -1):
        alike = known.str.starts_with(unit[:length]) | known.str.ends_with(unit[-length:])
        if close := get_close_matches(unit, known.filter(alike).head(200).to_list(), n=1):
            return close[0]
    return None


def firm_keys(ids: pl.Series) -> pl.Series:
    """Return keys that are the same for all the ways to write one tax number.

    >>> firm_keys(pl.Series(["ES B-20.555.111", "b20555111", "007"])).to_list()
    ['b20555111', 'b20555111', '7']
    """
    odd = (~ids.str.contains("^[A-Za-z]?[0-9]*$")).fill_null(False).arg_true()
    keys = ids.str.to_lowercase()
    if len(odd):
        plain = id_keys(ids.gather(odd)).str.replace_all(r"[\W_]", "")
        keys = keys.scatter(odd, plain.str.replace(PREFIX, "${1}"))
    return keys.str.strip_chars_start("0")


def without_check_digits(keys: pl.Series) -> pl.Series:
    """Cut the last character from each long key that is another of these with one more."""
    length = keys.str.len_bytes()
    if length.filter(length > TAX_NUMBER).n_unique() < 2:
        return keys
    long = keys.filter(length > TAX_NUMBER).unique().to_frame("key")
    pairs = long.with_columns(stem=pl.col("key").str.head(-1)).unique("stem", keep="none")
    pairs = pairs.join(long, left_on="stem", right_on="key", how="semi")
    return keys.replace(pairs["key"], pairs["stem"])


def rounded_ids(ids: pl.Series) -> pl.Series:
    """Mark the ids that a spreadsheet has cut to a few digits, as 4.81E+13 or 48100000000000."""
    has_exponent, is_long = ids.str.contains("+", literal=True), ids.str.len_bytes() >= 12
    if not (may_be_cut := has_exponent | is_long).any():
        return may_be_cut
    parts = ids.filter(has_exponent).unique()
    lost = [
        text
        for text in parts
        if (match := re.fullmatch(r"[1-9](?:[.,]([0-9]+))?[Ee]\+([0-9]{2})", text))
        and len(match[1] or "") < int(match[2])
        and (int(match[2]) > 9 or "E" in text)
    ]
    long = ids.filter(is_long)
    if long.str.ends_with("0").any():
        long = long.filter(long.str.contains("^[0-9]+$")).unique()
        cut = long.filter(long.str.contains("^([0-9]{6}|[0-9]{15})0+$"))
        lost += cut.to_list() if len(cut) >= max(3, len(long) / 2) else []
    return ids.is_in(lost)


def matched_rows(
    keys: pl.Series, wanted: pl.Series, is_one_to_one: bool, as_firms: bool = True
) -> tuple[pl.Series, pl.Series]:
    """Return each wanted key's row, and which of the keys matched only in another spelling.

    Another spelling matches only where that leaves no doubt.

    ``as_firms`` also sees through a tax number's country, separators and check digits.
    """
    rows = keys.to_frame("key").with_row_index("row")
    row = _looked_up_by_hash(wanted, rows)
    lacking = row.is_null().arg_true()
    for match in (_by_spelling, _by_tax_number, _by_stem) if as_firms else (_by_spelling,):
        if not len(left := row.is_null().arg_true()):
            break
        free = np.ones(len(rows), np.bool_)
        free[row.drop_nulls().to_numpy()] = False
        # Two spellings of an enterprise may share a row; two establishments may not.
        taken = rows.clear() if is_one_to_one else rows.filter(~free)
        if len(taken) or free.any():
            matches = match(wanted.gather(left), rows.filter(free), taken)
            row = row.scatter(left, matches.set(matches.is_duplicated() & is_one_to_one, None))
    return row, lacking.filter(row.gather(lacking).is_not_null())


def _by_spelling(wanted: pl.Series, free: pl.DataFrame, taken: pl.DataFrame) -> pl.Series:
    rows = pl.concat([free, taken])
    return _only_match(id_keys(wanted), rows.with_columns(key=id_keys(rows["key"])))


def _by_tax_number(wanted: pl.Series, free: pl.DataFrame, taken: pl.DataFrame) -> pl.Series:
    def long_enough(ids: pl.Series) -> pl.Series:
        """Return the firms' keys, but none for a short id in which a mark tells 1-12 from 11-2."""
        keys = firm_keys(ids)
        is_short = (keys.str.len_bytes() < TAX_NUMBER) & ids.str.contains(r"[0-9][\W_]+[0-9]")
        return keys.set(is_short.fill_null(False), None)

    rows = pl.concat([free, taken])
    return _only_match(long_enough(wanted), rows.with_columns(key=long_enough(rows["key"])))


def _by_stem(wanted: pl.Series, free: pl.DataFrame, _: pl.DataFrame) -> pl.Series:
    """Match without either side's check digits, where those explain most of what is unmatched."""

    def stems(keys: pl.Series, front: int, behind: int) -> pl.Series:
        stem = keys.str.slice(front).str.head(-behind) if behind else keys.str.slice(front)
        return stem.set((stem.str.len_bytes() < TAX_NUMBER).fill_null(False), None)

    sought, keys = firm_keys(wanted), firm_keys(free["key"])
    matches = pl.repeat(None, len(wanted), dtype=pl.UInt32, eager=True)
    for cut in CHECK_DIGITS if pl.concat([sought, keys]).str.len_bytes().n_unique() > 1 else ():
        for wanted_stems, other in ((stems(sought, *cut), keys), (sought, stems(keys, *cut))):
            match = _only_match(wanted_stems, free.with_columns(key=other))
            match = match.set(
                wanted_stems.is_in(_stems_of_several(wanted_stems, sought)).fill_null(False), None
            )
            if 2 * match.count() >= max(min(sought.n_unique(), len(keys)), 4):
                matches = matches.fill_null(match)
    return matches


def _stems_of_several(stems: pl.Series, keys: pl.Series) -> pl.Series:
    """Return the stems that several keys share.

    A firm has one check digit, so several endings are its branches or other firms.
    """
    pairs = pl.DataFrame({"stem": stems, "key": keys}).unique()
    return pairs["stem"].filter(pairs["stem"].is_duplicated()).implode()


def _only_match(sought: pl.Series, rows: pl.DataFrame) -> pl.Series:
    rows = rows.filter(pl.col("key").is_in(sought.implode())).unique("key", keep="none")
    return _looked_up(sought, rows)


def _looked_up(wanted: pl.Series, rows: pl.DataFrame) -> pl.Series:
    return wanted.to_frame("key").join(rows, on="key", how="left", maintain_order="left")["row"]


def _looked_up_by_hash(wanted: pl.Series, rows: pl.DataFrame) -> pl.Series:
    """Return each wanted key's row, by exact match in a hash table.

    A join of millions of texts is slow, so only keys that share their slot are left to one.
    """
    if rows.is_empty():
        return _looked_up(wanted, rows)
    slots = np.zeros(2 << len(rows).bit_length(), np.uint32)
    occupied, sought = (
        keys.hash().to_numpy().view(np.int64) & (len(slots) - 1) for keys in (rows["key"], wanted)
    )
    slots[occupied] = rows["row"].to_numpy()
    row, crowded = pl.Series("row", slots[sought]), slots[occupied] != rows["row"].to_numpy()
    del slots, occupied, sought
    wrong = (rows["key"].gather(row) != wanted).fill_null(True).arg_true()
    return row.scatter(wrong, _looked_up(wanted.gather(wrong), rows.filter(crowded)))
