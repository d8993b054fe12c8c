import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import eigsh

import qiskit_hwlearn as hw
from qiskit_hwlearn.applications import GaugeTheory
from tests import reference

LATTICES = [(1, 1, 1), (1, 1, 4), (2, 1, 2), (1, 3, 3), (2, 2, 1), (3, 2, 2), (3, 4, 3)]


def is_zero(operator):
    return np.abs(operator.simplify(atol=1e-13).coeffs).max() == 0


def support(operator):
    return np.flatnonzero((operator.paulis.x | operator.paulis.z).any(axis=0)).tolist()


def test_ground_energy_of_two_triangles():
    matrix = GaugeTheory(1, 1, 4).hamiltonian.to_matrix(sparse=True)
    assert eigsh(matrix.real, k=1, which="SA")[0][0] == pytest.approx(-4.480606, abs=1e-6)


@pytest.mark.parametrize("modes", [1, 2, 3])
def test_matches_dense_ladder_operators(modes):
    g, alpha, width = 0.7, -1.3, 3 * modes

    def on(matrix, edge, mode):
        qubit = edge * modes + mode % modes
        return np.kron(np.kron(np.eye(2 ** (width - qubit - 1)), matrix), np.eye(2**qubit))

    up, z = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    expected = 0
    for s in range(modes):
        loop = on(up, 0, s) @ on(up, 1, s) @ on(up, 2, s)
        expected -= 2 * (loop + loop.T) / (6 * g**2)
        for edge in range(3):
            hop = on(up, edge, s) @ on(up.T, edge, s + 1) + on(up.T, edge, s) @ on(up, edge, s + 1)
            expected += g**2 / 3 * on(z, edge, s) @ on(z, edge, s + 1) + alpha / (6 * g**2) * hop
    actual = GaugeTheory(1, 1, modes, g, alpha).hamiltonian.to_matrix()
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("lattice", LATTICES)
def test_hamiltonian_is_visible_and_gauge_invariant(lattice):
    theory = GaugeTheory(*lattice, g=0.8, alpha=1.7)
    hamiltonian = theory.hamiltonian
    assert hw.GlobalSU2().is_visible(hamiltonian)
    assert len(theory.gauss_operators) == lattice[0] * lattice[1]
    for charge in theory.gauss_operators:
        assert is_zero(hamiltonian @ charge - charge @ hamiltonian)
        assert is_zero(charge) == (lattice[:2] == (1, 1))
    assert is_zero(SparsePauliOp.sum(theory.gauss_operators))


@pytest.mark.parametrize("lattice", LATTICES)
def test_terms_and_triangles_sum_to_the_hamiltonian(lattice):
    theory = GaugeTheory(*lattice, g=0.8, alpha=1.7)
    assert len(theory.plaquette_terms) == theory.num_triangles * lattice[2]
    assert len(theory.link_terms) == theory.num_qubits
    assert is_zero(SparsePauliOp.sum(theory.terms) - theory.hamiltonian)
    assert is_zero(SparsePauliOp.sum(theory.triangle_terms) - theory.hamiltonian)


def test_numbering_is_as_documented():
    theory = GaugeTheory(3, 4, 2)
    # The cell at (2, 1) is vertex 5. Its other corners are 3 (right), 8 (up) and 6.
    for triangle, edges in ((10, [10, 15, 20]), (11, [16, 20, 24])):
        assert support(theory.plaquette_terms[2 * triangle + 1]) == [2 * e + 1 for e in edges]
        assert support(theory.triangle_terms[triangle]) == [
            2 * e + s for e in edges for s in (0, 1)
        ]
    assert support(theory.link_terms[2 * 7]) == [14, 15]
    charge = {qubits[0]: c for _, qubits, c in theory.gauss_operators[5].to_sparse_list()}
    signs = {15: 0.5, 16: 0.5, 17: 0.5, 12: -0.5, 7: -0.5, 20: -0.5}
    assert charge == {2 * edge + s: sign for edge, sign in signs.items() for s in (0, 1)}


def test_energy_density_is_unbiased_with_honest_error_bars():
    theory, state = GaugeTheory(2, 1, 2, g=0.7), reference.tilted_state(12, seed=1)
    plan = hw.random_plan(12, settings=20, shots_per_setting=30, seed=0)
    odds, rng = reference.probabilities(state, plan), np.random.default_rng(0)
    results = []
    for _ in range(500):
        records = hw.Records.from_bits(plan, reference.draw_bits(odds, plan.shots, rng))
        results.append(theory.energy_density(records))
    reference.assert_unbiased_and_covering(results, reference.exact(state, theory.triangle_terms))
    assert results[-1].evs.sum() == pytest.approx(hw.estimate(records, theory.hamiltonian).evs)


def test_energy_density_with_one_mode_includes_the_constant_links():
    theory, state = GaugeTheory(2, 1, 1), reference.tilted_state(6, seed=2)
    plan = hw.random_plan(6, settings=30, shots_per_setting=200, seed=0)
    result = theory.energy_density(reference.sample(state, plan, seed=1))
    assert (abs(result.evs - reference.exact(state, theory.triangle_terms)) < 4 * result.stds).all()
    with pytest.raises(ValueError, match="acts on 12 qubits, but 6 qubits are measured"):
        GaugeTheory(1, 1, 4).energy_density(reference.sample(state, plan, seed=1))


def test_small_coefficients_are_kept():
    link = dict(GaugeTheory(1, 1, 3, g=1e-6).link_terms[0].to_list())
    assert link["IIIIIIIZZ"] / 1e-12 == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, 4), "width must be a whole number of at least 1, got 0"),
        ((1, 1.5, 4), "height must be a whole number"),
        ((1, 1, -2), "modes must be a whole number"),
        ((1, 1, 4, 0), "g must not be zero"),
        ((1, 1, 4, np.nan), "g must be a finite real number"),
        ((1, 1, 4, 1e-200), "overflow"),
        ((1, 1, 4, 1e200), "overflow"),
        ((1, 1, 4, 1, 1j), "alpha must be a finite real number"),
        ((1000, 1000, 5), "15,000,000 qubits, past the limit"),
    ],
)
def test_impossible_theories_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        GaugeTheory(*arguments)
