import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

import qiskit_hwlearn as hw
from tests.controls.examples import NAMES, example
from tests.reference import LINK, PLAQ, random_operator, span_projector


@functools.cache
def with_projector(name, width):
    control, matrices = example(name, width)
    return control, span_projector(matrices)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("name", NAMES)
@given(seed=st.integers(0, 10**6))
@settings(max_examples=3)
def test_split_and_dimension_match_the_brute_force_span(name, width, seed):
    control, projector = with_projector(name, width)
    dimension = round(np.trace(projector).real)
    operator = random_operator(width, seed)
    visible, invisible = control.split(operator)
    assert control.visible_dimension(width) == dimension
    assert np.allclose(visible.to_matrix().ravel(), projector @ operator.to_matrix().ravel())
    assert np.allclose((visible + invisible).to_matrix(), operator.to_matrix())
    assert control.is_visible(visible)
    assert control.is_visible(operator) == (dimension == 4**width)


@pytest.mark.parametrize("name", NAMES)
def test_bases_are_orthonormal_and_complete(name):
    control, projector = with_projector(name, 3)
    visible, invisible = control.visible_basis(3), control.invisible_basis(3)
    rows = np.array([item.to_matrix().ravel() for item in (visible | invisible).values()])
    assert np.allclose(rows.conj() @ rows.T, np.eye(64))
    assert np.allclose(rows[: len(visible)].T @ rows[: len(visible)].conj(), projector)


def test_the_papers_two_qubit_bases():
    control, size = hw.GlobalSU2(), 8**-0.5
    assert control.visible_basis(2)["XY"].equiv(SparsePauliOp(["XY", "YX"], size))
    assert control.invisible_basis(2)["YX"].equiv(SparsePauliOp(["XY", "YX"], [size, -size]))


def test_dimensions_at_any_size():
    assert [hw.GlobalSU2().visible_dimension(n) for n in range(1, 5)] == [4, 13, 38, 104]
    assert hw.GlobalSU2().visible_dimension(200) == 2**200 * (200**2 + 7 * 200 + 8) // 8
    assert hw.GlobalClifford().visible_dimension(200) == 3 * 2**200 - 2
    assert hw.LocalPauli().visible_dimension(50) == 4**50


def test_heavy_strings_are_decided_without_being_written_out():
    assert not hw.GlobalSU2().is_visible("XYZ" * 10)
    assert not hw.GlobalSU2().is_visible("XYZ" * 400)
    assert hw.GlobalSU2().is_visible("Y" * 1000)
    assert hw.LocalSU2().is_visible("XYZ" * 100)
    assert hw.GlobalSU2().is_visible(LINK) and hw.GlobalSU2().is_visible(PLAQ)  # noqa: PT018
    with pytest.raises(ValueError, match=r"5.55e\+12 Pauli strings, too large"):
        hw.GlobalSU2().split("XYZ" * 10)


@pytest.mark.parametrize(
    ("observable", "control", "advice"),
    [
        ("IZZ", hw.GlobalAxes([[1, 0, 0]]), r"is GlobalClifford\(\)"),
        ({"IXY": 1, "IYX": 1}, hw.GlobalClifford(), r"is GlobalSU2\(\)"),
        (["IXZ", "ZXI"], hw.GlobalSU2(), r"is Zoned\(\[\[0, 2\], \[1\]\]\)"),
        ("XYZ", hw.GlobalSU2(), r"is LocalPauli\(\)"),
    ],
)
def test_the_error_names_the_weakest_control(observable, control, advice):
    with pytest.raises(hw.InvisibleObservableError, match=advice):
        hw.make_plan(observable, control, shots=100)


def test_the_error_names_terms_and_size():
    with pytest.raises(
        ValueError, match=r"up to 0.25 .* 0.25 \* XZ on qubits \[2, 0\].\n.*allow_bias"
    ):
        hw.make_plan({"ZZI": 1, "XIZ": 0.25}, shots=100)
    with pytest.raises(ValueError, match=r"up to 0.1 .* 1 \* XY on .*; 0.9 \* YX on"):
        hw.make_plan({"XY": 1, "YX": 0.9}, shots=100)


def circuit_with(action, width=2):
    circuit = QuantumCircuit(width, 1)
    action(circuit)
    return circuit


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hw.Zoned([[0, 1], [1, 2]]), "overlap on qubit 1"),
        (lambda: hw.Zoned([[0], [2]]), "miss qubit 1"),
        (lambda: hw.Zoned([[0], [1]]).is_visible("ZZZ"), "miss qubit 2"),
        (lambda: hw.Zoned([[0], [1, 2]]).is_visible("ZZ"), "qubit 2, out of range"),
        (lambda: hw.Zoned([[0], []]), "empty"),
        (lambda: hw.Zoned(3), "lists of qubits"),
        (lambda: hw.Zoned([0, 1]), "list of qubit numbers"),
        (lambda: hw.GlobalAxes([[0, 0, 1], [0, 0, 0]]), r"axis at \[1\].*zero length"),
        (lambda: hw.GlobalAxes([[np.nan, 0, 1]]), "not finite"),
        (lambda: hw.GlobalAxes([]), "non-empty"),
        (lambda: hw.UnitarySet([]), "non-empty"),
        (lambda: hw.UnitarySet([circuit_with(lambda c: c.measure(0, 0))]), "not unitary"),
        (lambda: hw.UnitarySet([circuit_with(lambda c: c.reset(0))]), "not unitary"),
        (lambda: hw.UnitarySet([circuit_with(lambda c: c.initialize("01"))]), "not unitary"),
        (lambda: hw.UnitarySet([circuit_with(lambda c: c.rx(Parameter("t"), 0))]), "unbound"),
        (lambda: hw.UnitarySet([QuantumCircuit(2), QuantumCircuit(3)]), "wrong width"),
        (lambda: hw.UnitarySet([QuantumCircuit(2)]).is_visible("ZZZ"), "wrong width"),
        (lambda: hw.GlobalSU2().visible_basis(7), "limit of 6"),
        (lambda: hw.GlobalSU2().visible_dimension(0), "at least 1"),
    ],
)
def test_bad_controls(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_class_is_not_a_control():
    with pytest.raises(TypeError, match=r"GlobalSU2\(\)"):
        hw.make_plan("ZZ", hw.GlobalSU2, shots=10)


def test_a_tiny_visible_part_is_itself_visible():
    control = hw.GlobalAxes([[0.011, -0.014, 1]])
    assert control.is_visible(control.split("XXYY")[0])
