"""What the gates of the rotations cost, exactly, with depolarising noise after each CX."""

import ffsim
import numpy as np
from qiskit import transpile
from qiskit.quantum_info import Operator, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

from benchmarks.fermions.molecules import molecule

GATE_ERRORS = (0, 0.001, 0.01)
BUDGETS = (10**4, 10**6)


def depolarising(error):
    """The chance that a pair is replaced by noise, for an average gate error."""
    return 4 * error / 3


def effects(circuit, size, error):
    """The operator of each outcome of one spin, taken back through its Givens rotations."""
    operators = np.eye(2**size, dtype=complex)[:, :, None] * np.eye(2**size)
    for item in reversed(circuit.data):
        pair = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if max(pair) >= size:
            continue
        shape = (2 ** (size - 2 - min(pair)), 4, 2 ** min(pair))
        gate = Operator(np.eye(4)).compose(item.operation, np.argsort(pair).tolist()).data
        kept = (1 - depolarising(error)) ** 2  # A Givens rotation takes two CX.
        flat_unit = np.eye(4).ravel()
        channel = (
            kept * np.kron(gate.conj(), gate) + (1 - kept) * np.outer(flat_unit, flat_unit) / 4
        )
        grid = np.tensordot(
            operators.reshape(-1, *shape, *shape), channel.reshape([4] * 4), ((2, 5), (0, 1))
        )
        operators = np.moveaxis(grid, (5, 6), (2, 5)).reshape(operators.shape)
    return operators


def noisy_odds(plan, state, error):
    """``state`` is a vector or a matrix."""
    size = plan.num_qubits // 2
    rows = []
    for circuit in plan.circuits:
        own = effects(circuit, size, error)
        if state.ndim == 1:
            grid = state.reshape(2**size, -1)
            left = (grid.conj().T @ own @ grid).reshape(2**size, -1)
        else:
            left = np.tensordot(own, state.reshape([2**size] * 4), ((2, 1), (0, 2)))
            left = left.swapaxes(1, 2).reshape(2**size, -1)
        rows.append((left @ own.reshape(2**size, -1).T).real.ravel())
    return np.array(rows)


def mean_and_variance(kernel, odds):
    """Per shot that was taken, for odds that add up to the share that is kept."""
    kept = odds.sum(axis=1)
    values = kernel.values()
    means = (odds * values).sum(axis=1) / kept
    variances = (odds * (values - means[:, None]) ** 2).sum(axis=1) / kept**2
    return kernel.probabilities @ means, kernel.probabilities @ variances


def ansatz(own):
    """One layer of the local unitary cluster Jastrow ansatz, from CCSD, on two joined lines."""
    size = own.data.norb
    own.data.run_ccsd(store_t2=True)
    pairs = ([(p, p + 1) for p in range(size - 1)], [(p, p) for p in range(size)])
    layer = ffsim.UCJOpSpinBalanced.from_t_amplitudes(
        own.data.ccsd_t2, n_reps=1, interaction_pairs=pairs
    )
    circuit = own.hartree_fock()
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(layer), circuit.qubits)
    circuit = ffsim.qiskit.PRE_INIT.run(circuit)
    return transpile(circuit, basis_gates=["cx", "u"], optimization_level=1)


def noisy_state(circuit, error):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(depolarising(error), 2), ["cx"])
    saving = circuit.copy()
    saving.save_density_matrix()
    simulator = AerSimulator(method="density_matrix", noise_model=model)
    return simulator.run(saving).result().data()["density_matrix"].data


def compare_errors():
    print(
        "| State | Gate error | RMS in mHa at 10⁴, 10⁶ shots: LocalPauli | Rotations | Selected |"
    )
    for name, is_prepared in [("LiH", False), ("BeH2", False), ("H2O", False), ("LiH", True)]:
        own = molecule(name)
        circuit = ansatz(own) if is_prepared else None
        state = Statevector(circuit) if is_prepared else own.on_qubits(own.ground_state())
        label = f"{name}, by {circuit.count_ops()['cx']} CX" if is_prepared else name
        energy = ffsim.qiskit.jordan_wigner(ffsim.fermion_operator(own.data.hamiltonian))
        truth = state.expectation_value(energy).real
        pauli_variance = own.variance(own.plan(False, own.hartree_fock()), state)
        plan = own.plan(True, own.hartree_fock())
        kernel = plan.kernel(energy)
        is_in_sector = own.on_qubits(np.ones(ffsim.dim(*own.sector))).data != 0
        for error in GATE_ERRORS:
            held = noisy_state(circuit, error) if is_prepared and error else state.data
            mean = truth if held.ndim == 1 else (energy.to_matrix(sparse=True) @ held).trace().real
            odds = noisy_odds(plan, held, error)
            found = [(mean, pauli_variance)]
            found += [mean_and_variance(kernel, kept) for kept in (odds, odds * is_in_sector)]
            cells = [describe(mean - truth, variance, found[0], truth) for mean, variance in found]
            print(f"| {label} | {error:.1%} |", " | ".join(cells), "|", flush=True)


def describe(bias, variance, paulis, truth):
    """The errors, and the shots from which on LocalPauli is the better."""
    text = ", ".join(f"{1000 * np.sqrt(bias**2 + variance / shots):.3g}" for shots in BUDGETS)
    excess = bias**2 - (paulis[0] - truth) ** 2
    if excess > 1e-12:
        text += f" (wins below {max(paulis[1] - variance, 0) / excess:.2g} shots)"
    return text
