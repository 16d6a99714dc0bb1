"""The words that hint at what a column or a status is. They back up the evidence of its values."""

import re

from industrial_sae.reading.values.spelling import fold

WEIGHT = r"weight|wgt|\bwt?\b|peso|pond|gewicht|poids|eleva|raising|gross(ing)? up|hochrech|expan"
CHANCE = r"prob|chance|fraction|fracci|inclusi|\bpik?\b|wahrsch"
STRATUM = r"strat(um|a|e|o|es|i|if\w+)?\b|estrat|schicht"
STAGE = r"\b(psu|upm|upe)\b|primary sampling|conglomerad|grappe|klumpen"
CLUSTER = rf"{STAGE}|cluster"
SELECTION = r"sele[ckz]|sampled|in ?sample|muestra|echantillon|stichprobe|gezogen|drawn"
RESPONSE = r"resp|repon|antwort|outcome|result|inciden|rucklauf"
STATE = (
    r"status|statut|estado|\betat|situa|\bstato|zustand|\ba[ck]ti(f|v[eoa]?)\b|\b(a?live|vivo)\b"
)
IMPUTATION = r"imput|\bimp\b|estimated|estimad[oa]|\bestimee?\b|geschatzt|stimat[oa]"
FLAG = rf"{IMPUTATION}|{STATE}|\b(flag|fl?|i|src|source|origin|origen|marca|kz|ind)\b"
# What the office's own word for a status is likely to mean.
STATUSES = {
    "not_selected": r"\b(not?|non|nicht) (sele|sampl|drawn|gezogen|tire)|un(selected|sampled)",
    "imputed": IMPUTATION,
    "out_of_scope": r"out of scope|\boos\b|ineligible|fuera de|hors champ|dormant|ruhend",
    "closed": r"closed|dissol|disuelt|ceased|\bcess?(ad|at|e)|cerrad|\bbaja\b|\bferme|\bradiee?\b"
    r"|ina[ck]ti|liquidat(ed|ion)|liquidad|struck off|\bdead\b|erloschen|geschlossen|aufgelost"
    r"|geloscht|extin[gct]|opgeheven|encerrad|deleted|deregistered",
    "silent": r"\b(not?|non|sin|keine?) ?(resp|repon|answer|antwort|contest|contact|return|rispo)"
    r"|refus|negativa|verweiger|rechaz|ilocaliz|\bnr\b|ausfall",
}


def spaced(text: str) -> str:
    """Return a header or a value as plain words, however they were joined."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", text))))


def says(pattern: str, text: str) -> bool:
    """Return whether a header or a value has one of a pattern's words."""
    return bool(re.search(pattern, spaced(text)))


def status_meant(word: str) -> str | None:
    """Return the status that an office's word seems to mean, unless it is an ordinary one.

    >>> status_meant("Non-response"), status_meant("Dissolved"), status_meant("not imputed")
    ('silent', 'closed', None)
    """
    meant = next((status for status, words in STATUSES.items() if says(words, word)), None)
    is_denied = meant in ("imputed", "closed") and says(r"^(not?|non|nicht|sin) |^un", word)
    return None if is_denied else meant
