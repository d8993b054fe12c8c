from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw
from qiskit_hwlearn import kernels, plotting
from qiskit_hwlearn.applications import GaugeTheory
from tests.reference import LINK


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_axes_are_merged_with_their_opposites_and_labelled_by_share():
    plan = hw.Plan.from_axes([(0, 0, 1), (0, 0, -1), (0, 3, -4)], [50, 25, 25], num_qubits=2)
    ax = plotting.plot_axes(plan)
    tips = [np.array(line.get_data_3d())[:, 1] for line in ax.lines if line.get_color() == "C0"]
    shares = [text for text in texts(ax) if text.endswith("%")]
    drawn = dict(zip(shares, tips, strict=True))
    assert drawn == {"75%": pytest.approx([0, 0, 1]), "25%": pytest.approx([0, -0.6, 0.8])}
    assert ax.get_title() == "100 shots on 2 axes"
    ax.figure.canvas.draw()


def test_axes_of_one_qubit_in_given_axes():
    plan = hw.Plan.from_axes([[(0, 0, 1), (1, 0, 0)], [(0, 0, 1), (0, 1, 0)]], 5)
    ax = plt.figure().add_subplot(projection="3d")
    assert plotting.plot_axes(plan, qubit=1, ax=ax) is ax
    assert ax.get_title() == "10 shots on 2 axes of qubit 1"
    assert plotting.plot_axes(plan).get_title() == "10 shots on 1 axis of qubit 0"


def test_many_axes_get_marks_but_no_labels():
    ax = plotting.plot_axes(hw.random_plan(2, settings=200, seed=0))
    assert len(ax.collections[0].get_sizes()) == 200
    assert texts(ax) == ["x", "y", "z"]


def test_bad_input_to_plot_axes():
    plan = hw.random_plan(2, settings=3, seed=0)
    with pytest.raises(ValueError, match="projection='3d'"):
        plotting.plot_axes(plan, ax=plt.subplot())
    with pytest.raises(ValueError, match="qubit 2, out of range"):
        plotting.plot_axes(plan, qubit=2)
    with pytest.raises(ValueError, match="no axes"):
        plotting.plot_axes(hw.random_plan(2, hw.UnitarySet([QuantumCircuit(2)]), settings=1))
    with pytest.raises(TypeError, match="Expected a Plan"):
        plotting.plot_axes(plan.axes)


def test_tradeoff_follows_the_closed_form_of_a_shrunken_parity():
    # Measuring ZZ along Z, a ridge r gives K = ±1/(1 + r), with the bias r/(1 + r).
    kernel = hw.Plan.from_axes([(0, 0, 1)], 1, num_qubits=2).kernel("ZZ")
    path = kernels.ridge_path(kernel, [1, 0, 0.25])
    ax = plotting.plot_tradeoff(path, 100, delta=0.1, num_observables=3, label="ZZ")
    noise, biases = np.sqrt(2 * np.log(60) / 100), np.array([0.2, 0.5])
    curve, level = ax.lines  # No star: bias does not pay here.
    np.testing.assert_allclose(curve.get_data(), [biases, biases + (1 - biases) * noise])
    np.testing.assert_allclose(level.get_ydata(), noise)
    assert ax.get_legend().get_texts()[0].get_text() == "ZZ"


def test_tradeoff_stars_the_bottom_of_a_bowl():
    axes = [(0.05, 0.03, 1), (1, 0, 0), (0, 1, 0.01), (1, 1, 0.02), (1, -1, 0), (1, 2, 0.01)]
    kernel = hw.Plan.from_axes(axes, 1, num_qubits=2).kernel(LINK)
    path = kernels.ridge_path(kernel, [0, *np.geomspace(1e-9, 1, 30)])
    curve, level, star = plotting.plot_tradeoff(path, 1000).lines
    lowest = curve.get_ydata().argmin()
    assert 0 < lowest < 29
    np.testing.assert_array_equal(star.get_xydata()[0], curve.get_xydata()[lowest])
    assert star.get_ydata()[0] < level.get_ydata()[0]


def test_bad_input_to_plot_tradeoff():
    kernel = kernels.shadow_kernel(LINK)
    with pytest.raises(ValueError, match="Expected a list of kernels"):
        plotting.plot_tradeoff(kernel, 100)
    with pytest.raises(ValueError, match="no curve to draw"):
        plotting.plot_tradeoff([kernel], 100)
    with pytest.raises(ValueError, match="shots must be a whole number"):
        plotting.plot_tradeoff([kernel], 0)


def test_shots_get_one_line_for_each_method():
    ax = plt.subplot()
    assert plotting.plot_shots([4, 8], {"a": [100, 120], "b": [30, 35]}, ax=ax) is ax
    drawn = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert drawn == {"a": [[4, 100], [8, 120]], "b": [[4, 30], [8, 35]]}
    ax.figure.canvas.draw()


@pytest.mark.parametrize(
    ("shots", "message"),
    [
        ([1, 2], "must map each method's name"),
        ({"a": [1]}, "has 1 values, but 2 are needed"),
        ({"a": [1, 0]}, "must be above 0"),
        ({"a": [1, np.nan]}, "NaN"),
        ({"a": ["1", "2"]}, "real numbers"),
    ],
)
def test_bad_input_to_plot_shots(shots, message):
    with pytest.raises(ValueError, match=message):
        plotting.plot_shots([4, 8], shots)


def test_triangles_that_touch_in_the_picture_share_an_edge_of_the_lattice():
    theory = GaugeTheory(4, 3, 1)
    tiles = plotting.plot_energy_density(theory, np.arange(24)).collections[0]
    np.testing.assert_array_equal(tiles.get_array(), np.arange(24))
    corners = [set(map(tuple, path.vertices.round(6))) for path in tiles.get_paths()]
    edges = [set(np.flatnonzero(term.paulis.x[0])) for term in theory.plaquette_terms]
    touching = [(a, b) for a in range(24) for b in range(a) if len(corners[a] & corners[b]) == 2]
    assert len(touching) == 3 * 12 - 4 - 3
    assert all(len(edges[a] & edges[b]) == 1 for a, b in touching)


def test_energies_are_written_in_with_their_errors():
    result = SimpleNamespace(evs=np.array([-2.241, 1.5]), stds=np.array([0.012, 0.3]))
    ax = plotting.plot_energy_density(GaugeTheory(1, 1, 4), result)
    assert texts(ax) == ["-2.24\n±0.01", "1.50\n±0.3"]
    assert not texts(plotting.plot_energy_density(GaugeTheory(7, 1, 1), np.zeros(14)))
    with pytest.raises(ValueError, match="has 2 values, but 4 are needed"):
        plotting.plot_energy_density(GaugeTheory(2, 1, 4), result)
