from collections import Counter

import numpy as np
import pytest
from qiskit.quantum_info import Clifford, SparsePauliOp, StabilizerState
from scipy.stats import chisquare

from qiskit_hwlearn.applications import (
    product_state_circuit,
    random_clifford_layers,
    toric_code_circuit,
    toric_patches,
)


def cnots(circuit):
    gates = [gate for gate in circuit.data if gate.name == "cx"]
    return [tuple(circuit.find_bit(qubit).index for qubit in gate.qubits) for gate in gates]


@pytest.mark.parametrize("size", [2, 3, 4, 10])
def test_toric_circuit_satisfies_every_stabilizer(size):
    grid = np.arange(2 * size**2).reshape(2 * size, size)
    across, down = grid[0::2], grid[1::2]
    faces = np.stack([across, np.roll(across, -1, 0), down, np.roll(down, -1, 1)], axis=-1)
    stars = np.stack([across, np.roll(across, 1, 1), down, np.roll(down, 1, 0)], axis=-1)
    strings = [("XXXX", face, 1) for face in faces.reshape(-1, 4)]
    strings += [("ZZZZ", star, 1) for star in stars.reshape(-1, 4)]
    strings += [("Z" * size, across[:, 0], 1), ("Z" * size, down[0], 1)]
    paulis = SparsePauliOp.from_sparse_list(strings, grid.size).paulis
    # A stabilizer of U|0>, pulled back through U, is a product of Z with the sign +.
    pulled_back = paulis.evolve(Clifford(toric_code_circuit(size)), frame="h")
    assert not pulled_back.x.any()
    assert not pulled_back.phase.any()


def test_product_state_is_all_zeros():
    assert StabilizerState(product_state_circuit(2)).probabilities_dict() == {"0" * 8: 1}


def test_patches_of_the_full_experiment():
    patches = toric_patches(10)
    assert (len(patches), patches[0], patches[-1]) == (180, (0, 10, 20), (179, 189, 199))


def test_layers_go_along_rows_then_columns_with_equal_odds():
    rows = [(q, q + 1) for q in range(18) if q % 3 < 2]
    columns = [(q, q + 3) for column in range(3) for q in range(column, 15, 3)]
    counts = Counter()
    for seed in range(200):
        gates = cnots(random_clifford_layers(3, 2, seed=seed))
        places = [(rows + columns).index(tuple(sorted(gate))) for gate in gates]
        assert places == sorted(set(places))
        counts.update(control < target for control, target in gates)
        counts[None] += len(rows + columns) - len(gates)
    assert chisquare([counts[True], counts[False], counts[None]]).pvalue > 1e-4


def test_one_qubit_cliffords_are_uniform():
    circuit = random_clifford_layers(25, 1, seed=0)
    words = {qubit: [] for qubit in circuit.qubits}
    for gate in circuit.data:
        if gate.name != "cx":
            words[gate.qubits[0]].append(gate.operation)
    counts = Counter()
    for word in words.values():
        clifford = Clifford.from_label("I")
        for gate in word:
            clifford = clifford.compose(gate)
        counts[clifford.tableau.tobytes()] += 1
    assert len(counts) == 24
    assert chisquare(list(counts.values())).pvalue > 1e-4


def test_seed_fixes_the_layers():
    first, again, other = (random_clifford_layers(2, 3, seed=seed) for seed in (1, 1, 2))
    assert first == again
    assert first != other
    assert random_clifford_layers(2, 0).size() == 0


@pytest.mark.parametrize("function", [toric_code_circuit, product_state_circuit, toric_patches])
def test_a_torus_needs_two_rows(function):
    with pytest.raises(ValueError, match="size must be a whole number of at least 2, got 1"):
        function(1)


def test_negative_depth_is_refused():
    with pytest.raises(ValueError, match="depth must be a whole number of at least 0, got -1"):
        random_clifford_layers(3, -1)
