"""Simulate a change of classification, since no register that is coded twice is public."""

import numpy as np
import polars as pl

from industrial_sae.inputs.auxiliary.correspondence import Heirs


def new_codes(units: pl.DataFrame, table: pl.DataFrame, variable: str, seed: int = 0) -> pl.Series:
    """Draw each unit's new code among its old one's heirs in a correspondence ``table``.

    The split goes partly by employment, partly by the ``variable`` per head, and partly by chance.
    An heir in the code's own division is the likeliest.
    """
    rng, heirs = np.random.default_rng(seed), Heirs(table.select("old", "new", share=None))
    staff = pl.col("employment").clip(1)
    size, value = ((amount.rank() / pl.len()).over("nace") for amount in (staff, variable / staff))
    scores = units.select("nace", score=size + value + pl.Series(rng.random(len(units))))
    place = scores.select(((pl.col("score").rank() - 0.5) / pl.len()).over("nace")).to_numpy()[:, 0]
    codes = units["nace"].cast(pl.String).to_numpy().copy()
    for code in sorted(set(codes)):
        if options := list(rng.permutation(sorted(heirs.of(code)))):
            shares = rng.dirichlet([8 if heir[:2] == code[:2] else 1 for heir in options])
            chosen = (units["nace"] == code).to_numpy()
            at = np.searchsorted(shares.cumsum()[:-1], place[chosen])
            codes[chosen] = [options[one] + code[4:] for one in at]
    return pl.Series("second_nace", codes, pl.String)


def synthetic_correspondence(codes: pl.Series) -> pl.DataFrame:
    """Make a table in which every sixth class is split, and a part goes to the next division."""
    classes = sorted(set(codes.cast(pl.String).str.head(4)))
    pairs = [(code, code) for code in classes]
    for code in classes[::6]:
        pairs += [(code, other) for other in classes if other[:2] > code[:2]][:1]
    return pl.DataFrame(sorted(pairs), ["old", "new"], orient="row")
