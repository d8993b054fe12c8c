"""Estimates on fixed shots stay what the first release gave, except where that was wrong."""

import json

import numpy as np
import pytest

from tests.data.write_released_values import CASES, PATH, values_of

RELEASED = json.loads(PATH.read_text())


@pytest.mark.parametrize("case", CASES)
def test_the_released_values_hold(case):
    found = values_of(case)
    for name, released in RELEASED[case].items():
        # Mitigated Pauli strings scatter about their pooled mean, not that of each setting.
        is_pooled = case.startswith("pauli") and case.endswith("'fitted', True)")
        tolerance = 1e-3 if is_pooled and name in ("stds", "covariance") else 1e-8
        assert found[name] == pytest.approx(
            released, abs=tolerance * np.abs(released).max() + 1e-12
        ), name
