"""Heed the unread columns that qualify the read ones: currency, period, tax group, revision.

A covariate only has to be like the answers, so it is adjusted or taken as blank. An answer or a
control is never changed: the table is refused, or the column is named in a warning.
"""

import re
from collections.abc import Collection

import polars as pl

from industrial_sae.errors import counted, listed
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.numbers import unit_of
from industrial_sae.reading.values.spelling import MISSING, NO, YES, factorize, fold

CURRENCY, UNIT, LENGTH, PERIOD, BASIS, TAX_GROUP, REVISION = range(7)
FILLERS = (
    "code|cod|codigo|id|iso|key|n|no|nr|num|number|numero|of|in|de|del|en|covered|reported|"
    "reporting|return|filed|filing|declarad[oa]s|declaracion|cubiertos|accounting|contable|"
    "reference|referencia|amount|importe|value|flag|is|member"
)
_SPAN = r"(period|periodo|ejercicio|year|fy)"
_TAX, _ACTIVITY = (
    r"(vat|tax|fiscal|iva|financial|consolida\w*)",
    r"(nace|cnae|isic|sic|naics|classif\w*|clasif\w*)",
)
_EDGE = r"(start|end|begin|from|to|inicio|fin|cierre|desde|hasta)"
# Each matches a whole header, as its words without the fillers.
NAMES = {
    CURRENCY: r"(\w+ )?(currency|ccy|curr?|moneda|divisa|devise|monnaie|wae?hrung|valuta)( \w+)?",
    UNIT: r"(currency )?(units?|unidad(es)?|scale|escala|multiplier|multiplicador)( \w+)?",
    LENGTH: r"(\w+ ){0,2}(months|meses|mois|monate|length|duration|duracion|days|dias|weeks"
    r"|quarters|trimestres)( \w+){0,2}",
    PERIOD: rf"({_TAX} )?({_SPAN}|ano|anio|anyo)( fiscal)?|(\w+ )?{_SPAN} {_EDGE}( date)?"
    rf"|(fecha )?{_EDGE} {_SPAN}",
    BASIS: r"(\w+ )?(periodicity|periodicidad|frequency|frecuencia)( \w+)?"
    r"|(exchange|fx|conversion) rate|tipo cambio",
    TAX_GROUP: rf"({_TAX} )?(group|grupo)( {_TAX})?|{_TAX} unit|unidad {_TAX}|organschaft|vatgroup",
    REVISION: rf"({_ACTIVITY} ?)?(rev|revision|ver|version)( {_ACTIVITY})?"
    "|classification|clasificacion",
}
WHOLE_PERIODS = (3, 4, 12, 52, 365, 366)  # in quarters, months, weeks or days
REVISIONS = {"1.1": "nace1.1", "93": "nace1.1", "2": "nace2", "2009": "nace2"}
REVISIONS |= {"2.1": "nace2.1", "2025": "nace2.1", "1": "nace1", "1993": "nace1.1"}
BLANK = "blank"
MOST_KINDS = 30  # of currency or unit in one column


def qualifiers(reader: Reader, taken: Collection[str] = ()) -> dict[int, str]:
    """Return the header of each kind of qualifier that the table has.

    The columns in ``taken`` are known to be something else.
    """
    headers, known = dict[int, str](), set(map(reader.header, taken))
    for header in (name for name in reader.table.frame.columns if name not in known):
        words = re.findall("[a-z]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", header)))
        name = " ".join(word for word in words if not re.fullmatch(FILLERS, word))
        for kind, pattern in NAMES.items():
            if re.fullmatch(pattern, name) and _holds(reader, header, kind):
                headers.setdefault(kind, header)
    return headers


def _holds(reader: Reader, header: str, kind: int) -> bool:
    """Return whether a column's values bear out the kind that its name suggests."""
    values = _text(reader, header).drop_nulls()
    if kind == LENGTH:
        numbers = _lengths(reader, header).drop_nulls()
        are_months = bool(re.search("months|meses", fold(header))) and (numbers <= 24).all()
        return len(numbers) > 0 and (are_months or numbers.median() in WHOLE_PERIODS)
    if kind in (PERIOD, TAX_GROUP) or values.is_empty() or values.n_unique() > MOST_KINDS:
        return kind in (PERIOD, TAX_GROUP)
    if kind == BASIS:  # a frequency in numbers may be an answer
        return (
            bool(re.search("rate|cambio", fold(header))) or not reader.cells(header).either.count()
        )
    names = values.unique().to_list()
    if kind == REVISION:
        is_named = bool(re.search(_ACTIVITY, fold(header)))
        return is_named or all(re.search(f"rev|{_ACTIVITY}", fold(name)) for name in names)
    units = list(map(unit_of, names))
    if kind == UNIT:
        are_scales = all(unit.name in ("", "unit", "unidade") for unit in units)
        return are_scales or any(unit.is_money for unit in units)
    return any(unit.is_money for unit in units) or not reader.cells(header).either.count()


def _lengths(reader: Reader, header: str) -> pl.Series:
    """Read the lengths of the periods, also where a word follows the number, as in "12 months"."""
    leading = _text(reader, header).str.extract(r"^([0-9]+) *[^0-9.,]*$").cast(pl.Float64)
    return reader.cells(header).either.fill_null(leading)


def _text(reader: Reader, header: str) -> pl.Series:
    labels = factorize(reader.raw(header))
    names = [None if name.strip().lower() in MISSING else name.strip() for name in labels.names]
    return labels.renamed(names).series().cast(pl.String)


def _departing(reader: Reader, header: str, kind: int) -> tuple[pl.Series, str, str]:
    """Return the rows that differ from most, the usual value, and the values of those rows."""
    text = _text(reader, header)
    names = text.drop_nulls().unique().sort().to_list()
    meaning = {CURRENCY: unit_of, UNIT: unit_of, REVISION: _revision}.get(kind, fold)
    first = {meaning(name): name for name in names[::-1]}
    text = text.replace(names, [first[meaning(name)] for name in names])
    if kind in (CURRENCY, UNIT) and 2 * text.null_count() > len(text):
        text = text.fill_null(BLANK)  # as where only a foreign currency is named
    usual = text.drop_nulls().mode().sort().first()
    differs = (text != usual).fill_null(False) if names else text.is_not_null()
    reader.used[header] = header
    return differs, str(usual), listed(text.filter(differs).unique().sort().to_list(), 5)


def _revision(text: str) -> str:
    number = re.findall(r"[0-9]+(?:\.1)?", text.replace(",", "."))
    return REVISIONS.get(number[0], number[0]) if number else fold(text)


def require_one_revision(reader: Reader, classification: str | None) -> None:
    """Refuse mixed revisions, since one code means different activities in different ones."""
    if header := qualifiers(reader).get(REVISION):
        differs, usual, _ = _departing(reader, header, REVISION)
        remedy = "Recode those rows to one revision. If they are recoded, remove the column."
        reader.fault(header, differs, f"gives another revision than {usual}", remedy)
        if _revision(usual) in REVISIONS.values() and classification not in (
            None,
            _revision(usual),
        ):
            reader.note(
                "meaning_differs.revision", header, usual=usual, classification=classification
            )


def require_like_amounts(reader: Reader, kinds: Collection[int] = NAMES) -> None:
    """Refuse mixed currencies or units, and warn of mixed periods.

    Answers and controls are added up as they stand.
    """
    for kind, header in qualifiers(reader).items():
        if kind not in kinds or kind in (TAX_GROUP, REVISION):
            continue
        differs, usual, others = _departing(reader, header, kind)
        if kind in (CURRENCY, UNIT) and usual != BLANK:
            remedy = "Convert the amounts. If they are converted already, remove the column."
            reader.fault(header, differs, f"is not {usual}, like the other rows,", remedy)
            reader.understood["unit"] = f"{reader.understood.get('unit', '')} {usual}".strip()
        elif differs.any():
            reader.note(
                "meaning_differs.amounts",
                header,
                usual=usual,
                others=others,
                rows=_some(reader, differs),
            )


def as_like_amounts(reader: Reader, amounts: dict[str, pl.Series]) -> dict[str, pl.Series]:
    """Bring covariates to the usual length of period, and blank those that are not alike."""
    for kind, header in qualifiers(reader, amounts).items():
        if kind == TAX_GROUP:
            amounts = _without_groups(reader, header, amounts)
        if kind in (TAX_GROUP, REVISION):
            continue
        differs, usual, others = _departing(reader, header, kind)
        if not differs.any():
            continue
        factor = pl.Series([1.0, None]).gather(differs.cast(pl.UInt32))
        note = "meaning_differs.blank"
        if kind == LENGTH:
            length = _lengths(reader, header)
            factor = (length.pow(-1) * length.filter(~differs).drop_nulls()[0]).fill_null(1)
            factor, note = factor.set(length.fill_null(1) <= 0, None), "meaning_differs.scaled"
        elif kind in (PERIOD, BASIS):  # a shifted year, or one filed by quarters, may be alike
            factor, note = pl.Series([1.0]), "meaning_differs.kept"
        reader.note(note, header, usual=usual, others=others, rows=_some(reader, differs))
        amounts = {name: values * factor for name, values in amounts.items()}
    return amounts


def _without_groups(
    reader: Reader, header: str, amounts: dict[str, pl.Series]
) -> dict[str, pl.Series]:
    """Blank the values of a tax group for which one member files, since none is a member's own."""
    group, keys = _text(reader, header), _keys(reader)
    group = group.set(group.str.to_lowercase().is_in(NO).fill_null(False), None)
    is_flag = bool(group.drop_nulls().str.to_lowercase().is_in(YES).all())
    group = group.fill_null(keys.set(~keys.is_in(group.implode()).fill_null(False), None))
    if group.drop_nulls().n_unique() > len(group) / 2:  # a firm on its own is its own group
        group = group.set(~group.is_duplicated(), None)
    value, pooled = pl.col("value").filter(pl.col("value") != 0), {}
    is_one_return = (value.n_unique() == 1).over("group") | is_flag
    for name, values in amounts.items():
        rows = pl.DataFrame({"group": group, "value": values})
        pooled[name] = rows.select(is_one_return & pl.col("group").is_not_null()).to_series()
    members = pl.select(pl.any_horizontal(*pooled.values())).to_series()
    if members.any():
        groups = (
            "" if is_flag else f" ({listed(group.filter(members).unique().sort().to_list(), 5)})"
        )
        reader.used[header] = header
        reader.note("meaning_differs.group", header, groups=groups, rows=_some(reader, members))
    return {name: values.set(pooled[name], None) for name, values in amounts.items()}


def _keys(reader: Reader) -> pl.Series:
    key = reader.header("id") or reader.header("enterprise")
    return _text(reader, key or reader.table.frame.columns[0])


def _some(reader: Reader, rows: pl.Series) -> str:
    return f"{counted(int(rows.sum()), 'row')} ({listed(_keys(reader).filter(rows).to_list(), 5)})"
