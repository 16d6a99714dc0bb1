import numpy as np
import polars as pl
import pytest

import industrial_sae as sae

N, n = np.array([9, 7, 5, 4, 6]), np.array([4, 2, 0, 4, 1])
AREA = np.repeat(np.arange(5), N)
SEEN = np.concatenate([np.arange(size) < sampled for size, sampled in zip(N, n, strict=True)])


def cells_of(name="c", **values):
    columns = {"area": list("ABCDE"), "class": name, "N": N, "n": n}
    for variable, y in values.items():
        samples = [y[SEEN & (area == AREA)] for area in range(5)]
        columns[variable] = [s.mean() if len(s) else None for s in samples]
        if variable == "mean":
            columns["variance"] = [s.var(ddof=1) if len(s) > 1 else None for s in samples]
    return pl.DataFrame(columns)


def royall(y, s2, rho):
    """The general prediction theorem: areas' totals, and their errors as weights on the units."""
    v = s2 * ((1 - rho) * np.eye(len(AREA)) + rho * (AREA[:, None] == AREA))
    inverse = np.linalg.inv(v[SEEN][:, SEEN])
    mean = inverse.sum(axis=0) / inverse.sum()
    rest = mean + v[~SEEN][:, SEEN] @ inverse @ (np.eye(SEEN.sum()) - mean)
    member = np.arange(5)[:, None] == AREA
    weights = np.zeros(member.shape)
    weights[:, SEEN] = member[:, SEEN] + member[:, ~SEEN] @ rest
    error = weights - member
    return weights @ y, np.diag(error @ v @ error.T)


@pytest.mark.parametrize("rho", [0, 0.3, 0.95])
def test_totals_and_errors_match_the_general_theorem(rho):
    y = np.random.default_rng(1).normal(10, 3, (2, len(AREA)))
    cells = pl.concat(
        [cells_of("c", mean=y[0]).with_columns(s2=4.0), cells_of("d", mean=y[1])], how="diagonal"
    )
    found = sae.class_predictor(cells, s2=9, rho=rho).estimates
    total, mse = np.add(royall(y[0], 4, rho), royall(y[1], 9, rho))
    assert found["estimate"].to_numpy() == pytest.approx(total, rel=1e-10)
    assert found["mse"].to_numpy() == pytest.approx(mse, rel=1e-10)


def test_the_synthetic_and_post_stratified_estimates():
    y = np.random.default_rng(2).normal(10, 3, len(AREA))
    cells = cells_of(mean=y)
    found = sae.class_predictor(cells, rho=0)
    assert found.classes["s2"].item() == pytest.approx(y[SEEN].var(ddof=1))
    assert found.estimates["synthetic"].to_numpy() == pytest.approx(N * y[SEEN].mean())
    assert found.estimates["post_stratified"].equals(cells["N"] * cells["mean"])


def test_analysis_of_variance_recovers_s2_and_rho():
    rng = np.random.default_rng(3)
    size = rng.integers(2, 9, 3000)
    cells = {
        "area": range(3000),
        "class": "c",
        "units": 20,
        "sampled": size,
        "mean": rng.normal(0, np.sqrt(1 + 3 / size)),
        "variance": 3 * rng.chisquare(size - 1) / (size - 1),
    }
    found = sae.class_predictor(pl.DataFrame(cells)).classes
    assert found.select("s2", "rho").row(0) == pytest.approx((4, 0.25), rel=0.08)


def test_the_rates_error_is_that_of_its_linearised_variable():
    state = np.random.default_rng(4).integers(0, 3, len(AREA))
    a, b = (state == 0) * 1.0, (state == 1) * 1.0
    found = sae.class_predictor(cells_of(a=a, b=b), variables=["a", "b"], rate=True, rho=0.2)
    total_a, total_b = royall(a, 1, 0.2)[0], royall(b, 1, 0.2)[0]
    step, rate = 1e-7, total_a / (total_a + total_b)
    slopes = (np.array([total_a + step, total_a]) / (total_a + total_b + step) - rate) / step
    shares = found.classes["mean"].to_numpy()
    variance = shares @ slopes**2 - (shares @ slopes) ** 2
    rates = found.estimates.filter(variable="rate")
    assert rates["estimate"].to_numpy() == pytest.approx(rate)
    assert rates["mse"].to_numpy() == pytest.approx(variance * royall(a, 1, 0.2)[1], rel=1e-5)
    first = SEEN & (AREA == 0)
    assert rates["direct"][0] == pytest.approx(a[first].sum() / (a + b)[first].sum())
    assert rates["direct"][2] is None


CELLS = cells_of(mean=np.arange(len(AREA)) * 1.0)


def test_a_class_with_one_sampled_unit_has_no_error():
    found = sae.class_predictor(CELLS.filter(pl.col("n") < 2))
    assert found.estimates["mse"].to_list() == [None, None]
    assert {"rho", "no_variance"} <= set(found.notes["kind"])


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        (CELLS.with_columns(N=3), {}, "column 'n': is above N in 2 rows"),
        (pl.concat([CELLS, CELLS.head(1)]), {}, "is repeated"),
        (CELLS.filter(n=0), {}, "no sample in any area"),
        (CELLS.drop("variance"), {}, "has no column 'variance'"),
        (CELLS.with_columns(mean=None), {}, "column 'mean': is missing"),
        (CELLS.with_columns(rho=pl.col("n") / 10), {}, "varies within one class"),
        (CELLS, {"binary": True}, "is not a share"),
        (CELLS, {"rate": True}, "needs two variables"),
        (CELLS.with_columns(a=0.6, b=0.6), {"rate": True, "variables": ["a", "b"]}, "more than 1"),
    ],
)
def test_faults(cells, settings, message):
    with pytest.raises(sae.InputError, match=message):
        sae.class_predictor(cells, **settings)
