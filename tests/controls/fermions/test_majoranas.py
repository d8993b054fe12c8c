import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

from qiskit_hwlearn.controls.fermions.majoranas import changed_numbers, read_monomials
from qiskit_hwlearn.observables.reading import read_observables
from tests.fermions import hopping, lowering, molecule


def as_matrix(monomials, size):
    total = monomials.coeffs[0] * (-1j) ** monomials.num_bilinears * np.eye(4**size)
    for number in monomials.majoranas[0].tolist():
        a = lowering(number // 2, size).to_matrix()
        total = total @ (-1j * (a - a.conj().T) if number % 2 else a + a.conj().T)
    return total


@given(st.text("IXYZ", min_size=6, max_size=6).filter(lambda label: label.strip("I")), st.randoms())
def test_a_string_is_its_majoranas_in_any_order(label, random):
    read, others = read_monomials(read_observables(label).strings, most=6)
    assert bool(others) == bool((label.count("X") + label.count("Y")) % 2)
    for monomials in read:
        keys = list(range(monomials.majoranas.shape[1]))
        random.shuffle(keys)
        for own in (monomials, monomials.sorted_by(np.array([keys]))):
            assert np.allclose(as_matrix(own, 3), SparsePauliOp(label).to_matrix())


def test_a_long_string_is_one_bilinear_and_one_without_its_zs_is_many():
    table = read_observables(["X" + "Z" * 998 + "Y", "X" + "I" * 998 + "Y"])
    (read,), (other,) = read_monomials(table.strings, most=2)
    assert (read.owners.tolist(), read.modes.tolist(), other.owners.tolist()) == (
        [0],
        [[0, 999]],
        [1],
    )


def test_only_operators_that_change_a_number_fail_to_commute():
    flip = lowering(0, 3).adjoint() @ lowering(4, 3)
    operators = [molecule(3, 0), hopping(0, 2, 3, 1 + 2j), flip + flip.adjoint(), "IIIIXX"]
    ways_out = changed_numbers(read_observables(operators), 1e-12)
    assert list(map(bool, ways_out)) == [False, False, True, True]
