import numpy as np
import pytest

from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws


@pytest.mark.parametrize("fails", [True, False])
def test_a_recorded_finding_joins_the_verdict(fails):
    finding = {"code": "rounding", "variable": "x", "message": "Doubles cannot hold it.", "fails": fails}
    draws = Draws({"x": np.random.default_rng(1).normal(size=(4, 1000))}, meta={"findings": [finding]})
    summary = summarise(draws)
    assert summary.converged != fails
    assert [each.code for each in (summary.problems if fails else summary.warnings)] == ["rounding"]
