import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp

import qiskit_hwlearn as hw
from qiskit_hwlearn._containers import ObservablesArray
from qiskit_hwlearn.observables.reading import read_observables
from tests.reference import random_operator, sample, tilted_state

RECORDS = sample(tilted_state(3, 1), hw.random_plan(3, hw.LocalPauli(), settings=900, seed=1), 2)
SUM = SparsePauliOp(["IXY", "ZII", "III"], [0.5, -2, 3])


@pytest.mark.parametrize(
    "form",
    [
        SUM,
        SparseObservable.from_sparse_pauli_op(SUM),
        {"IXY": 0.5, Pauli("-ZII"): 2, "III": 3},
        Operator(SUM),
        SparseObservable.from_list([("IXY", 0.5), ("1II", 4), ("III", 1)]),
        SparsePauliOp(["IXY", "ZII", "III", "XXX", "XXX"], [0.5, -2, 3, 1j, -1j]),
    ],
)
def test_every_form_gives_the_same_estimate(form):
    expected, result = hw.estimate(RECORDS, SUM), hw.estimate(RECORDS, form)
    assert np.shape(result.evs) == ()
    assert (result.evs, result.stds) == pytest.approx((expected.evs, expected.stds))


@given(st.integers(1, 4), st.integers(0, 1000))
def test_strings_round_trip(width, seed):
    operator = random_operator(width, seed)
    for form in (operator, Operator(operator)):
        assert np.allclose(read_observables(form).operator().to_matrix(), operator.to_matrix())


def test_results_take_the_shape_of_the_list():
    labels = [["IIX", "IYI", "-ZII"], ["XYZ", "III", "ZZI"]]
    nested = hw.estimate(RECORDS, labels)
    assert nested.evs.shape == nested.stds.shape == nested.bias_bounds.shape == (2, 3)
    assert nested.evs[0, 2] == -hw.estimate(RECORDS, Pauli("ZII")).evs
    for same in (ObservablesArray(labels[1]), PauliList(labels[1]), np.array(labels[1])):
        assert np.array_equal(hw.estimate(RECORDS, same).evs, nested.evs[1])


def test_constants_are_exact():
    zeros = [SparsePauliOp("XYZ", 0), SparseObservable.zero(3), Operator(np.zeros((8, 8)))]
    result = hw.estimate(RECORDS, [*zeros, {"III": -1.5}, SUM - SUM])
    assert result.evs.tolist() == [0, 0, 0, -1.5, 0]
    assert not result.stds.any()
    assert hw.make_plan({"III": 2}, shots=10).variances == 0


@pytest.mark.parametrize("form", [lambda op: op, Operator, SparseObservable.from_sparse_pauli_op])
def test_tiny_coefficients_are_kept(form):
    assert hw.estimate(RECORDS, form(SUM * 1e-30)).evs * 1e30 == pytest.approx(
        hw.estimate(RECORDS, SUM).evs
    )
    assert not hw.GlobalSU2().is_visible(form(SparsePauliOp(["ZZ", "XZ"], [1, 1e-12])))


@pytest.mark.parametrize(
    "observable",
    [
        SparsePauliOp("IXY", 1 + 1e-3j),
        SparsePauliOp("IXY", 1e-20j),
        Pauli("iXYZ"),
        Operator(np.triu(np.ones((8, 8)))),
    ],
)
def test_an_observable_that_is_not_hermitian_is_its_two_parts(observable):
    matrix = Operator(observable).data
    parts = [Operator(matrix + matrix.conj().T) / 2, Operator(matrix - matrix.conj().T) / 2j]
    expected = hw.estimate(RECORDS, parts).evs @ [1, 1j]
    assert hw.estimate(RECORDS, observable).evs == pytest.approx(expected, rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="not Hermitian"):
        hw.GlobalSU2().split(observable)


@pytest.mark.parametrize(
    ("observable", "error", "words"),
    [
        (["ZZZ", {"IXY": np.nan}], ValueError, r"observable \[1\] is .*nan"),
        (Operator(np.full((8, 8), np.inf)), ValueError, "infinity"),
        ({"ZZZ": 1e-200}, ValueError, "other units"),
        ("ZZ", ValueError, "acts on 2 qubits, but 3"),
        (SparsePauliOp("IXY", np.array([Parameter("a")])), ValueError, "unbound parameters"),
        ("zzz", ValueError, "not a Pauli label"),
        ({"ZZZ": 1, "ZZ": 1}, ValueError, "one length"),
        ({"ZZZ": "1"}, ValueError, "must be a number"),
        ([], ValueError, "empty"),
        ([["ZZZ"], ["ZZZ", "XXX"]], ValueError, "ragged"),
        (np.eye(8), TypeError, "wrap a matrix in Operator"),
        (SparseObservable("0" * 40), ValueError, "acts on 40 qubits"),
        (hw.SymmetricProjector.ghz(2, qubits=[0, 3]), ValueError, "uses qubit 3"),
    ],
)
def test_bad_observables(observable, error, words):
    with pytest.raises(error, match=words):
        hw.estimate(RECORDS, observable)
