"""Units of measurement as values, so that two ways to write one unit are the same."""

import re
from typing import NamedTuple

from industrial_sae.reading.values.spelling import fold

# By ISO code: other names, in English and Spanish. The signs are spelt out first.
CURRENCIES = {
    "eur": "euros?|978",
    "cad": "canadian|canadienses?",
    "aud": "australian(os?)?",
    "usd": "dollars?|dolar(es)?|840",
    "gbp": "pounds?|sterling|libras?|826",
    "hrk": "kunas?|kn",
    "esp": "pesetas?|ptas?",
    "bgn": "leva?|levs",
    "pln": "zlotys?",
    "huf": "forints?|florines",
    "chf": "francs?|francos?",
    "jpy": "yen(es)?",
    **{
        code: code
        for code in re.findall(
            "[a-z]+", "nok sek dkk isk czk ron rsd try uah rub cny mxn brl eek ltl lvl skk"
        )
    },
    "crown": "crowns|coronas?|kron(a|or|e|er)|koruna?",  # of any country
}
SCALES = {
    10**9: "billions?|bn|mil millones|miles de millones",
    10**6: "millions?|millon(es)?|mio|mn?|1000000",
    10**3: "thousands?|miles|mil|k|th|tsd|1000|000s?",
}
SIGNS = {"€": " eur ", "$": " usd ", "£": " gbp ", "¥": " jpy "}
FILLERS = {"of", "in", "de", "en", "x", "1"}


class Unit(NamedTuple):
    """What amounts are counted in."""

    scale: int
    name: str  # a currency's code, or else the other words
    prices: str = ""  # for constant prices: their year, or "constant"

    @property
    def is_money(self) -> bool:
        return self.name in CURRENCIES


def unit_of(text: str) -> Unit:
    """
    >>> unit_of("Thousands of euros") == unit_of("k€") == unit_of("miles de EUR")
    True
    """
    text = re.sub(r"(?<=[0-9])[.,_ ](?=000)", "", fold(text.translate(str.maketrans(SIGNS))))
    text = re.sub(r"(?<![a-z])([km])(?=eur|usd)", r"\1 ", text.removesuffix(".0"))
    text, scale = " ".join(re.findall(r"[^\W_]+", text)), 1
    for size, words in SCALES.items():
        if scale == 1 and re.search(rf"\b({words})\b", text):
            text, scale = re.sub(rf"\b({words})\b", "", text), size
    for code, words in CURRENCIES.items():
        if re.search(rf"\b({code}|{words})\b", text):
            return Unit(scale, code, _prices(text))
    return Unit(scale, " ".join(w.removesuffix("s") for w in text.split() if w not in FILLERS))


def _prices(text: str) -> str:
    is_constant = re.search(r"\b(constant|chained|encadenad)", text)
    year = re.search(r"\b(19|20)[0-9]{2}\b", text)
    if re.search(r"\b(current|corrientes)\b", text):
        return ""
    if year and (is_constant or re.search(r"\b(prices|precios)\b", text)):
        return year[0]
    return "constant" if is_constant else ""
