"""The divisions of each NACE revision, and its standard groupings."""

from functools import cache

_A31 = (
    "A 01-02, B 05, CA 10-12, CB 13-14, DA 15-16, DB 17-18, DC 19, DD 20, DE 21-22, DF 23, DG 24,"
    " DH 25, DI 26, DJ 27-28, DK 29, DL 30-33, DM 34-35, DN 36-37, E 40-41, F 45, G 50-52, H 55,"
    " I 60-64, J 65-67, K 70-74, L 75, M 80, N 85, O 90-93, P 95-97, Q 99"
)
_A38 = (
    "A 01-03, B 05-09, CA 10-12, CB 13-15, CC 16-18, CD 19, CE 20, CF 21, CG 22-23, CH 24-25,"
    " CI 26, CJ 27, CK 28, CL 29-30, CM 31-33, D 35, E 36-39, F 41-43, G 45-47, H 49-53, I 55-56,"
    " JA 58-60, JB 61, JC 62-63, K 64-66, L 68, MA 69-71, MB 72, MC 73-75, N 77-82, O 84, P 85,"
    " QA 86, QB 87-88, R 90-93, S 94-96, T 97-98, U 99"
)
_SECTIONS_2_1 = (
    "A 01-03, B 05-09, C 10-33, D 35, E 36-39, F 41-43, G 46-47, H 49-53, I 55-56, J 58-60,"
    " K 61-63, L 64-66, M 68, N 69-75, O 77-82, P 84, Q 85, R 86-88, S 90-93, T 94-96, U 97-98,"
    " V 99"
)
_FINEST = {"nace1.1": ("A31", _A31), "nace2": ("A38", _A38), "nace2.1": ("section", _SECTIONS_2_1)}
REVISIONS = tuple(_FINEST)


@cache
def standard_groupings(classification: str | None) -> dict[str, dict[str, str]]:
    """For each grouping, the sector of every division."""
    if classification is None:
        return {}
    name, ranges = _FINEST[classification]
    finest = {
        f"{division:02}": sector
        for sector, span in map(str.split, ranges.split(","))
        for division in range(int(span[:2]), int(span[-2:]) + 1)
    }
    return {name: finest, "section": {division: sector[0] for division, sector in finest.items()}}


def divisions_of(classification: str | None) -> set[str]:
    """The two-digit codes of a NACE revision; none if the classification is another."""
    return set(standard_groupings(classification).get("section", ()))
