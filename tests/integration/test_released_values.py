"""Estimates on fixed shots stay near those of the first release, except where that was wrong.

Values may move by a tenth of their error bar, and error bars by a tenth of themselves. The bars
are compared without the few-shot rule, which that release did not have.
"""

import json

import numpy as np
import pytest

from tests.data.write_released_values import CASES, PATH, values_of

RELEASED = json.loads(PATH.read_text())
TENTH = 0.1


@pytest.mark.usefixtures("no_few_shot_rule")
@pytest.mark.parametrize("case", [case for case in CASES if case != "derived"])
def test_the_released_estimates_hold(case):
    found = values_of(case)
    released = RELEASED[case]
    stds = np.array(released["stds"])
    allowed = {
        "evs": TENTH * stds,
        "stds": TENTH * stds,
        "bias_bounds": TENTH * np.array(released["bias_bounds"]),
        "covariance": 2 * TENTH * np.outer(stds, stds).ravel(),
        "rigorous": TENTH * np.tile(stds, 2),
    }
    for name, expected in released.items():
        assert (np.abs(np.subtract(found[name], expected)) <= allowed[name] + 1e-12).all(), name


@pytest.mark.usefixtures("no_few_shot_rule")
def test_the_released_analyses_hold():
    found = values_of("derived")
    released = RELEASED["derived"]
    for numbers in (found, released):
        numbers["purity"], numbers["purity_stds"] = np.reshape(numbers["purity"], (2, -1))
    for name in ("spin", "purity"):
        stds = np.array(released[f"{name}_stds"])
        assert (np.abs(np.subtract(found[name], released[name])) <= TENTH * stds).all()
        assert found[f"{name}_stds"] == pytest.approx(stds, rel=TENTH)
    # No value from 3,000 shots of three qubits has an error bar below 0.006.
    for name in ("features", "median"):
        assert found[name] == pytest.approx(released[name], abs=TENTH * 0.006)
