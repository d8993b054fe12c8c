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


def grid(fields=2):
    bits = np.random.default_rng(1).integers(2, size=(60 * fields, 12))
    labels = {"t": np.tile([0.5, 1, 2], 20 * fields), "h": np.arange(fields).repeat(60) / 4}
    return hw.Records.from_bits("Z", bits, labels=labels)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_scan_says_what_it_shows():
    result = hw.estimate(grid(), ["I" * 11 + "Z", {"ZZ" + "I" * 10: -2}], by=("t", "h"))
    ax = plotting.plot_scan(result[:, 1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "Expectation value")
    assert legend_of(ax) == ["h = 0.25, Z0", "h = 0.25, -2 Z10 Z11"]
    ax = plotting.plot_scan(result[..., 0])
    assert legend_of(ax) == ["Z0, h = 0", "Z0, h = 0.25"]
    assert list(ax.containers[1][0].get_ydata()) == list(result.evs[:, 1, 0])
    ax = plotting.plot_scan(result[:, 0, 0] * 1j, label="G")
    assert legend_of(ax) == ["Re(G)", "Im(G)"]
    assert list(ax.containers[1][0].get_ydata()) == list(result.evs[:, 0, 0])


def test_a_grid_is_drawn_against_either_label():
    result = hw.estimate(grid(), "I" * 11 + "Z", by=("t", "h"))
    ax = plotting.plot_scan(result, x="h")
    assert ax.get_xlabel() == "h"
    assert list(ax.containers[1][0].get_ydata()) == list(result.evs[1])
    with pytest.raises(ValueError, match=r"no axis 'time'. Its axes are \['t', 'h'\]"):
        plotting.plot_scan(result, x="time")


def test_a_map_over_two_axes_names_its_rows():
    total = {"I" * qubit + "Z" + "I" * (11 - qubit): 0.5 for qubit in range(12)}
    result = hw.estimate(grid(6), ["I" * 11 + "Z", total], by=("t", "h"))
    ax = plotting.plot_scan(result)
    names = [text.get_text() for text in ax.get_yticklabels()]
    assert names[2:4] == ["h = 0.25, Z0", "h = 0.25, 0.5 Z0 + ... [1]"]
    assert np.array_equal(ax.collections[0].get_array()[3], result.evs[:, 1, 1])
    assert np.array_equal(result.mean(axis="h").evs, result.evs.mean(axis=1))


def test_a_map_has_the_coordinates_of_its_second_axis():
    result = hw.estimate(grid(11), "I" * 11 + "Z", by=("t", "h"))
    ax = plotting.plot_scan(result)
    assert (ax.get_ylabel(), ax.get_title()) == ("h", "Z0")
    assert np.array_equal(ax.collections[0].get_array(), result.evs.T)
    profile = hw.correlations(grid(), by="t").by_distance(5.5 * np.arange(12))
    ax = plotting.plot_scan(profile)
    assert (ax.get_ylabel(), ax.get_ylim()) == ("Distance", (2.75, 63.25))
    with pytest.raises(ValueError, match="grid of t × h"):
        plotting.plot_counting_statistics(hw.counting_statistics(grid(), by=("t", "h")))


def test_an_extrapolation_says_which_observable_of_many_it_shows():
    counts = [{"00": 900, "11": 100}, {"00": 750, "11": 250}]
    records = hw.Records.from_counts(["Z", "Z"], counts, labels={"noise_factor": [1, 3]})
    ax = plotting.plot_extrapolation(hw.estimate(records, ["IZ", "ZI"]), 1)
    assert ax.get_title() == "Z1, one of 2 observables"
