"""The worked case, whose answers were computed outside this package."""

import pytest

import industrial_sae as sae
from tests.reference import dense
from tests.surveys import KEYS, assert_same_table, read_small, small_case


@pytest.mark.parametrize("table", ["estimates", "fits"])
@pytest.mark.parametrize("implementation", [sae, dense], ids=["package", "dense"])
def test_matches_the_worked_case(implementation, table):
    expected = read_small(f"expected_{table}")
    columns = [name for name in expected.columns if name not in KEYS[table]]
    run = implementation.estimate(*small_case())
    assert_same_table(getattr(run, table), expected, table, columns)
