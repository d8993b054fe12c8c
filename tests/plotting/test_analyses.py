import matplotlib.pyplot as plt
import numpy as np
import pytest

import qiskit_hwlearn as hw
from qiskit_hwlearn import plotting

RECORDS = hw.Records.from_bits("Z", np.random.default_rng(1).integers(2, size=(100, 4)))


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_correlations_as_maps_and_curves():
    result = hw.correlations(RECORDS, qubits=[3, 1, 0])
    ax = plotting.plot_correlations(result)
    assert ax.images[0].get_array()[0, 1] == result.evs[0, 1]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["3", "1", "0"]
    profile = result.structure_factor([2, 0, 1])
    drawn = plotting.plot_correlations(profile, label="late").lines[0].get_ydata()
    assert list(drawn) == list(profile.evs[[1, 2, 0]])
    plane = result.structure_factor([[0, 0], [0, 1], [1, 0]], [[0, 0], [0, 1], [1, 1]])
    assert list(plotting.plot_correlations(plane).collections[0].get_array()) == list(plane.evs)
    with pytest.raises(ValueError, match="Draw a cut"):
        plotting.plot_correlations(result.structure_factor(np.eye(3), np.eye(3)))


def test_a_distribution_and_wrong_results():
    result = hw.counting_statistics(RECORDS)
    assert list(plotting.plot_counting_statistics(result).lines[0].get_ydata()) == list(result.evs)
    with pytest.raises(TypeError, match="result of correlations"):
        plotting.plot_correlations(result)
    with pytest.raises(TypeError, match="result of counting_statistics"):
        plotting.plot_counting_statistics(result.evs)
