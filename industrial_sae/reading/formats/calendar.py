"""SAS, SPSS and Stata store a date or a period as a number, and only its format says so."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import cache

DAY = 86_400
EPOCHS = {
    "SAS": datetime(1960, 1, 1),
    "Stata": datetime(1960, 1, 1),
    "SPSS": datetime(1582, 10, 14),
}
SHOWN: dict[str, Callable[[datetime], str]] = {
    "year": lambda at: str(at.year),
    "half": lambda at: f"{at.year}H{(at.month + 5) // 6}",
    "quarter": lambda at: f"{at.year}Q{(at.month + 2) // 3}",
    "month": lambda at: f"{at.year}-{at.month:02}",
    "day": lambda at: str(at.date()),
    "moment": str,
    "time": lambda at: str(at.time()),
}
# By program: the formats, what they show, and the stored unit in seconds.
FORMATS: dict[str, list[tuple[str, str, float]]] = {
    "Stata": [(r"%-?t?d.*", "day", DAY), (r"%-?tc.*", "moment", 0.001)],
    "SPSS": [
        ("QYR", "quarter", 1),
        ("MOYR", "month", 1),
        ("[AEJS]?DATE|WKYR", "day", 1),
        ("DATETIME|YMDHMS", "moment", 1),
        ("[DM]?TIME", "time", 1),
    ],
    "SAS": [
        ("YEAR", "year", DAY),
        ("YYQR?[CDNPS]?", "quarter", DAY),
        ("MONYY|YYMON|(YYMM|MMYY)[CDNPS]?", "month", DAY),
        ("(WEEK|WORD|NL)?DAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|[BE])8601DA", "day", DAY),
        ("DATETIME|DATEAMPM|MDYAMPM|(IS|[BE])8601D[TN]", "moment", 1),
        ("TIME|HHMM|TIMEAMPM|TOD|(IS|[BE])8601TM", "time", 1),
    ],
}
STATA_MONTHS = {"h": ("half", 6), "q": ("quarter", 3), "m": ("month", 1)}


def shown_as(kind: str, stated: str | None) -> Callable[[float], str] | None:
    """How to write the numbers of this format, if it is one of time.

    >>> shown_as("Stata", "%tq")(256), shown_as("SAS transport", "MONYY7.")(23376)
    ('2024Q1', '2024-01')
    """
    program, name = kind.split()[0], re.sub(r"[0-9]*\.?[0-9]*$", "", stated or "")
    epoch = EPOCHS[program]
    if program == "Stata" and (found := re.match(r"%-?t([hqm])", name)):
        span, months = STATA_MONTHS[found[1]]
        return _tolerant(
            span,
            lambda n: datetime(epoch.year + int(n) * months // 12, int(n) * months % 12 + 1, 1),
        )
    if program == "Stata" and re.match(r"%-?tw", name):
        return lambda n: f"{epoch.year + int(n) // 52}W{int(n) % 52 + 1:02}"
    fitting = [each for each in FORMATS[program] if re.fullmatch(each[0], name, re.IGNORECASE)]
    if not fitting:
        return None
    _, span, unit = fitting[0]
    return _tolerant(span, lambda n: epoch + timedelta(seconds=n * unit))


def _tolerant(span: str, moment: Callable[[float], datetime]) -> Callable[[float], str]:
    def show(number: float) -> str:
        try:
            return SHOWN[span](moment(number))
        except (OverflowError, ValueError):
            return "an impossible date"

    return cache(show)
