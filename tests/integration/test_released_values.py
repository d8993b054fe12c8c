"""Estimates on fixed shots stay what the first release gave, except where that was wrong.

Error bars differ only by the few-shot rule, so they are compared without it.
"""

import json

import numpy as np
import pytest
from scipy.stats import norm, t

from tests.data.write_released_values import CASES, PATH, values_of

RELEASED = json.loads(PATH.read_text())
# The release widened errors over 60 draws by Student's factor.
WIDENED = ("(50, 'shadow', False)", "symmetric (50, 'shadow', True)")


@pytest.mark.usefixtures("no_few_shot_rule")
@pytest.mark.parametrize("case", CASES)
def test_the_released_values_hold(case):
    found = values_of(case)
    for name, released in RELEASED[case].items():
        # Mitigated Pauli strings scatter about their pooled mean, not that of each setting.
        is_pooled = case.startswith("pauli") and case.endswith("'fitted', True)")
        tolerance = 1e-3 if is_pooled and name in ("stds", "covariance") else 1e-8
        expected = np.array(released)
        if case.endswith(WIDENED) and name in ("stds", "covariance"):
            expected *= (norm.ppf(0.975) / t.ppf(0.975, 59)) ** (1 + (name == "covariance"))
            # The part from a calibration was not widened.
            tolerance = 0.02 if case.endswith("True)") else tolerance
        if name == "purity":  # Its error now takes less off for the noise in the squares.
            assert found[name][3:] == pytest.approx(expected[3:], rel=0.01)
            found[name], expected = found[name][:3], expected[:3]
        assert found[name] == pytest.approx(
            expected, abs=tolerance * np.abs(released).max() + 1e-12
        ), name
