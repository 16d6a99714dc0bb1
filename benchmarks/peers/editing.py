"""Replace a file of answers by each firm's ONS score and Hidiroglou-Berthelot distance."""

import sys

import banff
import pandas as pd
from sml_small.selective_editing import selective_editing

rows = pd.read_csv(sys.argv[1], dtype={"id": str, "nace": str})
staff, division = rows["employment"].clip(lower=1), rows["nace"].str[:2]
questions = {"id": rows["id"], "weight": rows["weight"], "threshold": 1.0}
distances, variables = [], [name for name in ("y", "y2") if name in rows]
for name in variables:
    # The tax data at the usual ratio; without any, employment at the division's median rate.
    tax = rows[name.replace("y", "tax")].where(lambda own: own > 0)
    by_staff = staff * (rows[name] / staff).groupby(division).transform("median")
    expected = (tax * (rows[name] / tax).median()).fillna(by_staff)
    domain = (expected * rows["weight"]).groupby(rows["district"]).transform("sum")
    questions |= {f"{name}_ar": rows[name].astype(float), f"{name}_pv": expected}
    questions |= {f"{name}_apv": by_staff, f"{name}_sf": domain.clip(lower=1)}

    pairs = pd.DataFrame({"id": rows["id"], "answer": rows[name], "known": expected})
    pairs = pairs[(pairs["answer"] > 0) & (pairs["known"] > 0)]  # as the method requires
    found = banff.outlier(
        indata=pairs[["id", "answer"]],
        indata_hist=pairs[["id", "known"]].rename(columns={"known": "answer"}),
        unit_id="id",
        var="answer",
        method="historic",
        mii=2,
        exponent=1,
        outlier_stats=True,
        outstatus_detailed="pandas",
    ).outstatus_detailed
    distances.append(found.set_index("id")["EFFECT"].abs().reindex(rows["id"]).fillna(0))

scores = selective_editing(pd.DataFrame(questions), "id", "weight", "threshold", variables)
distance = pd.concat([each / each[each > 0].median() for each in distances], axis=1).max(axis=1)
result = {"id": rows["id"], "ONS": scores["final_score"], "Banff": distance.to_numpy()}
pd.DataFrame(result).to_csv(sys.argv[1], index=False)
