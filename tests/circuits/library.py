"""An instance of everything in Qiskit's circuit library, and the ways that users wrap a gate."""

import inspect
import warnings
from functools import cache

import numpy as np
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import AnnotatedOperation, Gate, InverseModifier, Operation, library
from qiskit.quantum_info import (
    Operator,
    SparseObservable,
    SparsePauliOp,
    random_clifford,
    random_hermitian,
    random_statevector,
    random_unitary,
)
from qiskit.synthesis import MatrixExponential

MAX_QUBITS = 6
# These have no matrix to compare with.
NOT_GATES = {"BlueprintCircuit", "NLocal", "WeightedSumGate"}

_ONE = [random_unitary(2, seed=seed).data for seed in range(4)]
_SUM = SparsePauliOp(["XYI", "IZY", "ZII"], [0.7, -0.4, 0.9])
_COMMUTING = SparsePauliOp(["XYI", "YXZ", "IIZ"], [0.7, -0.4, 0.9])
_COUPLINGS = np.array([[0, 0.4, 1.1], [0.4, 0, 0.7], [1.1, 0.7, 0]])
_LINEAR = (1, 0.6, 0.2, (0, 1), (0, 1))
_PIECES = (2, [0, 2])
ARGUMENTS = {
    "BitFlipOracleGate": [("a & ~b | c",)],
    "Diagonal": [(np.exp(1j * np.arange(8) ** 2),)],
    "DiagonalGate": [(np.exp(1j * np.arange(8) ** 2),)],
    "EvolvedOperatorAnsatz": [(_COMMUTING,)],
    "ExactReciprocal": [(2, 0.25)],
    "ExactReciprocalGate": [(2, 0.25)],
    "FourierChecking": [([1, -1, -1, -1], [1, 1, -1, -1])],
    "GMS": [(3, _COUPLINGS.tolist())],
    "GraphState": [(_COUPLINGS > 0.5,)],
    "GraphStateGate": [((_COUPLINGS > 0.5).astype(int),)],
    "HamiltonianGate": [(random_hermitian(4, seed=1), 0.7)],
    "HiddenLinearFunction": [((_COUPLINGS > 0.5).astype(int),)],
    "IQP": [([[6, 5, 3], [5, 4, 5], [3, 5, 1]],)],
    "IntegerComparator": [(2, 1)],
    "IntegerComparatorGate": [(3, 5)],
    "Isometry": [(random_unitary(8, seed=2).data[:, :2], 0, 0)],
    "LinearAmplitudeFunction": [_LINEAR],
    "LinearAmplitudeFunctionGate": [_LINEAR],
    "LinearFunction": [([[1, 1, 0], [0, 1, 1], [0, 0, 1]],)],
    "MCMT": [(library.RYGate(0.7), 2, 2)],
    "MCMTGate": [(library.RYGate(0.7), 2, 2, 1)],
    "MCMTVChain": [(library.HGate(), 2, 1)],
    "MCPhaseGate": [(0.7, 3)],
    "MCU1Gate": [(0.7, 3)],
    "MCXGate": [(3,), (4, None, 5)],
    "MSGate": [(3, 0.7)],
    "PauliEvolutionGate": [
        (_COMMUTING, 0.8),
        (SparseObservable("1+r"), 0.8),
        (_SUM, 0.8, None, MatrixExponential()),
    ],
    "PauliGate": [("XYZ",)],
    "Permutation": [(3, [1, 2, 0])],
    "PermutationGate": [([1, 3, 0, 2],)],
    "PhaseOracle": [("a & ~b | c",)],
    "PhaseOracleGate": [("a & ~b | c",)],
    "PiecewiseChebyshev": [(np.sin, 1, [0, 2], 1)],
    "PiecewiseChebyshevGate": [(np.sin, 2, 1, [0, 4])],
    "PiecewiseLinearPauliRotations": [(*_PIECES, [0.3, 0.5], [0.1, 0.7])],
    "PiecewiseLinearPauliRotationsGate": [(*_PIECES, [0.3, 0.5], [0.1, 0.7])],
    "PiecewisePolynomialPauliRotations": [(1, [0, 1], [[0.1, 0.3], [0.5, 0.2]])],
    "PiecewisePolynomialPauliRotationsGate": [(*_PIECES, [[0.1, 0.3], [0.5, 0.2]])],
    "QAOAAnsatz": [(SparsePauliOp(["ZZI", "IZZ"]),)],
    "QuadraticForm": [(2, [[1, 1], [0, 1]])],
    "QuadraticFormGate": [(2, [[1, 1], [0, 1]])],
    "QuantumVolume": [(3, 2, 1)],
    "StatePreparation": [(random_statevector(8, seed=1).data,), ("r1+",), (5, 3)],
    "TwoLocal": [(3, "ry", "cz")],
    "UCGate": [(_ONE,), ([_ONE[0]] * 2,), (_ONE[:2] * 2,), (_ONE, True)],
    "UCPauliRotGate": [([0.3, 1.1, 2.0, 0.5], "Y")],
    "UCRXGate": [([0.3, 1.1, 2.0, 0.5],)],
    "UCRYGate": [([0.3, 1.1, 2.0, 0.5],)],
    "UCRZGate": [([0.3, 1.1, 2.0, 0.5],)],
    "UniformSuperpositionGate": [(5, 3)],
    "UnitaryGate": [(random_unitary(2**n, seed=n),) for n in (1, 2, 3)],
    "WeightedAdder": [(2, [1, 1])],
    "BitwiseXorGate": [(3, 5)],
    "MCGupDiag": [(_ONE[0], 2, 0, 0)],
    "HRSCumulativeMultiplier": [(1,)],
    "MultiplierGate": [(1,)],
    "RGQFTMultiplier": [(1,)],
    "VBERippleCarryAdder": [(1,)],
    "XOR": [(3, 5)],
}


def _small():
    circuit = QuantumCircuit(2)
    circuit.u(0.3, 1.1, 0.5, 0)
    circuit.cx(0, 1)
    return circuit


ARGUMENTS |= {
    "GroverOperator": [(_small(),)],
    "PhaseEstimation": [(2, _small())],
    "UnitaryOverlap": [(_small(), _small().inverse())],
    "PauliProductRotationGate": [(_SUM.paulis[0], 0.7)],
}


def _guessed_arguments(kind):
    """Sizes of 2 and generic angles, for the many classes that need no more."""
    listed = inspect.signature(kind).parameters.values()
    parameters = [p for p in listed if p.kind is p.POSITIONAL_OR_KEYWORD]
    needed = [p for p in parameters if p.default is p.empty]
    names = [p.name for p in needed or parameters[:1] if p.default is p.empty or "num_" in p.name]
    sizes = ("num_", "dimension")
    return [tuple(2 if any(s in n for s in sizes) else 0.4 + 0.7 * i for i, n in enumerate(names))]


@cache
def catalogue():
    """Map each class of the library to operations made from it."""
    found = {"Clifford": [random_clifford(3, seed=1)]}
    for name, kind in sorted(vars(library).items()):
        is_operation = inspect.isclass(kind) and issubclass(kind, Gate | QuantumCircuit)
        if is_operation and name not in NOT_GATES and not inspect.isabstract(kind):
            with warnings.catch_warnings(action="ignore"):
                listed = ARGUMENTS.get(name) or _guessed_arguments(kind)
                found[name] = [_as_operation(kind(*arguments)) for arguments in listed]
    return found


def _as_operation(item):
    if isinstance(item, Operation):
        return item
    values = np.random.default_rng(0).uniform(0, 3, item.num_parameters)
    return item.assign_parameters(values).to_instruction()


def alone(operation):
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits)
    return circuit


def named(name):
    def wrap(circuit):
        inner = circuit.copy(name)
        return alone(inner.to_instruction())

    return wrap


def boxed(circuit):
    outer = QuantumCircuit(circuit.num_qubits)
    with outer.box():
        outer.compose(circuit, inplace=True)
    return outer


def controlled(circuit):
    return alone(circuit.data[0].operation.control(1, ctrl_state=0, annotated=False))


def annotated(circuit):
    return alone(AnnotatedOperation(circuit.data[0].operation, InverseModifier()).control(1))


def _unchanged(matrix):
    return matrix


def _controlled_on(state):
    return lambda matrix: (
        np.kron(matrix, np.diag([1 - state, state]))
        + np.kron(np.eye(len(matrix)), np.diag([state, 1 - state]))
    )


# Each way to wrap a circuit, with what it does to the matrix. ``None`` asks Qiskit's Operator.
WRAPPERS = {
    "plain": (lambda circuit: circuit, _unchanged),
    "inverse": (QuantumCircuit.inverse, None),
    "controlled": (controlled, None),
    "annotated": (annotated, lambda matrix: _controlled_on(1)(matrix.conj().T)),
    "box": (boxed, _unchanged),
    "qasm2": (lambda circuit: QuantumCircuit.from_qasm_str(qasm2.dumps(circuit)), None),
    "qasm3": (lambda circuit: qasm3.loads(qasm3.dumps(circuit)), None),
    **{
        f"named {name}": (named(name), _unchanged)
        for name in ("swap", "x", "unitary", "mcx", "measure", "barrier", "reset", "initialize")
    },
}


def wrapped(operation, wrapper):
    """Return the circuit and its matrix, or ``None`` if Qiskit cannot wrap it that way."""
    wrap, expected = WRAPPERS[wrapper]
    with warnings.catch_warnings(action="ignore"):
        try:
            circuit = wrap(alone(operation))
            matrix = expected(Operator(operation).data) if expected else Operator(circuit).data
        except Exception:
            return None
    return circuit, Operator(matrix)
