"""Lists of axes, as settings to measure and to estimate from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import DensityMatrix, Statevector

from ..._archive import Tree, present, require
from ..._arrays import Array, slices
from ..._files import PathLike
from ...model.block import Block
from ...model.design import Design
from ...model.invisible import Invisible
from ...model.weights import Fit
from ...observables.strings import LETTERS, Strings, check_string_count
from ...observables.table import Observables
from ..protocol.exporting import Exports
from ..protocol.running import Gates, GateSettings, Rotation
from .blocks import axis_blocks, expanded_for_axes
from .letters import NO_LETTER
from .paired_weights import as_played, pair_differences
from .pulse_errors import PulseErrors
from .pulse_table import write_pulse_table
from .table import PAULI_AXES, AxisTable, letters_of, polar_angles

_GROUP = 4  # qubits that are turned by one matrix product


class AxisSettings(AxisTable, GateSettings, Exports):
    """See :class:`AxisTable` for the data."""

    what = "axes"

    @classmethod
    def along_z(cls, num_qubits: int) -> AxisSettings:
        return cls(PAULI_AXES[2:], np.zeros((1, 1), int), np.zeros(num_qubits, int))

    @classmethod
    def from_tree(cls, tree: Tree) -> AxisSettings:
        table = tree["table"]
        index = tree["index"]
        zone_of = tree["zone_of"]
        resolution = tree["resolution"]
        require(np.allclose(np.linalg.norm(table.reshape(len(table), 3), axis=1), 1), "a bad axis")
        require(index.ndim == 2 and index.max() < len(table), "an axis is missing")
        require(
            zone_of.ndim == 1 and 0 <= zone_of.min() <= zone_of.max() < len(index), "a bad zone"
        )
        require(np.shape(resolution) in ((), (len(table),)), "axes and resolutions differ")
        errors = PulseErrors(**tree["pulse_errors"]) if "pulse_errors" in tree else None
        for column in errors or ():
            require(
                column.shape == (len(table),) and np.isfinite(column).all(), "a bad pulse error"
            )
        return cls(table, index, zone_of, resolution, errors)

    def to_tree(self) -> Tree:
        resolution = self.resolutions if np.ptp(self.resolutions) else float(self.resolutions[0])
        arrays = {"table": self.table, "index": self.index, "zone_of": self.zone_of}
        errors = present(pulse_errors=self.pulse_errors and self.pulse_errors._asdict())
        return {"kind": "axes", **arrays, "resolution": resolution, **errors}

    def fingerprint(self) -> Iterator[bytes]:
        yield np.rint(self.table * 1e4).astype("<i2").tobytes()
        yield from (row.astype("<u4").tobytes() for row in self.index)

    def describe(self, number: int) -> str:
        entries = self.index[:, number]
        if self.num_zones > 1 and self.are_paulis:
            letters = self.letters.of_axis[entries][self.zone_of[::-1]]
            label = "".join(LETTERS[letter] for letter in letters)
            return label if len(label) <= 40 else "..." + label[-37:]
        axes = np.round(self.table[entries[:3]], 3) + 0.0
        text = " ".join("({:6.3f}, {:6.3f}, {:6.3f})".format(*axis) for axis in axes)
        return text + (" ..." if self.num_zones > 3 else "")

    def remarks(self) -> list[str]:
        if self.pulse_errors is None or not self.has_pairs:
            return []
        error = self.pulse_errors.amplitude.max()
        return [f"pulses are paired against amplitude errors of up to {100 * error:.3g}%"]

    def expanded(self, table: Observables, design: Design) -> Observables:
        return expanded_for_axes(design, table)

    def blocks(self, table: Observables, design: Design) -> Iterator[Block | Invisible]:
        return axis_blocks(design, table)

    def as_played(self, found: Fit, design: Design, fold_of: Array | None = None) -> Fit:
        return as_played(found, design, fold_of)

    def probes_of_errors(self, found: Fit, design: Design) -> Fit | None:
        return pair_differences(found, design) if self.has_pairs else None

    def largest_amplitude_error(self) -> float:
        return float(self.pulse_errors.amplitude.max()) if self.pulse_errors else 0.0

    def measured(self, support: tuple[int, ...]) -> Iterator[Strings]:
        """Multiply out the product of n·σ over the support."""
        settings = np.arange(len(self))
        coeffs = np.ones(len(self))
        letters = np.zeros((len(self), 0), dtype=np.uint8)
        for qubit in support:
            axes = self.zone_axes(self.zone_of[qubit])[settings]
            kept, letter = np.nonzero(axes)
            check_string_count(len(kept))
            settings = settings[kept]
            coeffs = coeffs[kept] * axes[kept, letter]
            letters = np.column_stack([letters[kept], letter.astype(np.uint8)])
        qubits = np.broadcast_to(np.array(support, np.int32), letters.shape)
        yield Strings(settings, qubits, letters, coeffs)

    def outcome_odds(self, state: Statevector | DensityMatrix, qubits: Sequence[int]) -> Array:
        """The state may be that of ``qubits`` alone."""
        wires = list(qubits if state.num_qubits == self.num_qubits else range(len(qubits)))
        if state.num_qubits not in (self.num_qubits, len(qubits)):
            raise ValueError(
                f"The state has {state.num_qubits} qubits. Give one of all {self.num_qubits}, "
                f"or of the kernel's {len(qubits)}."
            )
        bras = dict(zip(wires, map(self.bras, qubits), strict=True))
        return np.array(
            [_odds_along(state, {w: m[v] for w, m in bras.items()}) for v in range(len(self))]
        )

    def conserve_number(self, qubits: Sequence[int]) -> Array:
        """Only ±Z does, as far as the axes are known."""
        is_z = np.hypot(*self.table[:, :2].T) <= np.maximum(self.resolutions, 1e-12)
        return is_z[self.index[np.unique(self.zone_of[list(qubits)])]].all(axis=0)

    def are_global_paulis(self) -> bool:
        lengths = np.abs(self.table)
        is_tilted = np.sort(lengths, axis=1)[:, 1] > np.maximum(self.resolutions, 1e-14)
        letters = np.where(is_tilted, NO_LETTER, lengths.argmax(axis=1)).astype(np.int8)[self.index]
        return bool(letters.max() < NO_LETTER and (letters == letters[0]).all())

    def sharpness(self, qubits: Array, shots: Array) -> float:
        """A qubit's mean outcome is its Bloch vector times its mean axis."""
        zones = np.unique(self.zone_of[qubits])
        return min(np.linalg.norm(shots @ self.zone_axes(zone)) for zone in zones) / shots.sum()

    def circuits(self, gates: Gates) -> list[Rotation]:
        angles = ParameterVector("angle", 2 * self.num_zones)
        circuit = QuantumCircuit(self.num_qubits)
        for qubit, zone in enumerate(self.zone_of.tolist()):
            pair = angles[2 * zone : 2 * zone + 2]
            if gates.one_pulse:
                circuit.r(*pair, qubit)
                continue
            for angle in pair:
                circuit.rz(angle, qubit)
                circuit.sx(qubit)
        return [Rotation(circuit, angles, is_plain=True)]

    @property
    def rotation_of(self) -> Array:
        return np.zeros(len(self), dtype=np.intp)

    def angles(self, gates: Gates) -> Array:
        """The axis at (θ, φ) is turned to Z by r(θ, φ − π/2), or by rz(−φ) sx rz(π − θ) sx."""
        theta, phi = polar_angles(self.table[self.index.T])
        phase = phi - np.pi / 2 if gates.one_pulse else -phi
        phase = (phase - gates.lowest_phase) % (2 * np.pi) + gates.lowest_phase
        pair = (theta, phase) if gates.one_pulse else (phase, np.pi - theta)
        return np.stack(pair, axis=-1).reshape(len(self), -1)

    def stages(self) -> Iterator[tuple[None, AxisSettings, slice]]:
        yield None, self, slice(None)

    def needs_tilted_axes(self) -> bool:
        return bool((letters_of(np.abs(self.table)) == NO_LETTER).any())

    def as_axes(self) -> AxisSettings:
        return self

    def write_table(self, path: PathLike, shots: Array) -> None:
        write_pulse_table(path, self, shots)


def _odds_along(state: Statevector | DensityMatrix, bras: Mapping[int, Array]) -> Array:
    """Bit i of an outcome's number belongs to the i-th wire in ``bras``. See ``AxisTable.bras``."""
    width = state.num_qubits
    matrices = [bras.get(wire, np.eye(2)) for wire in reversed(range(width))]
    odds = (_of_vector if isinstance(state, Statevector) else _of_matrix)(state.data, matrices)
    if list(bras) == list(range(width)):
        return odds
    kept = [width - 1 - wire for wire in reversed(list(bras))]
    ordered = np.moveaxis(odds.reshape((2,) * width), kept, range(len(kept)))
    return ordered.reshape(2 ** len(kept), -1).sum(axis=1)


def _of_vector(vector: Array, matrices: list[Array]) -> Array:
    """Each product turns the leading qubits and moves them to the end."""
    for group in slices(len(matrices), _GROUP):
        matrix, *others = matrices[group]
        for other in others:
            matrix = (matrix[:, None, :, None] * other[:, None]).reshape(2 * len(matrix), -1)
        vector = vector.reshape(len(matrix), -1).T @ matrix.T
    return (vector.real**2 + vector.imag**2).ravel()


def _of_matrix(density: Array, matrices: list[Array]) -> Array:
    """Only the diagonal of each qubit is kept, which halves the work for the next."""
    rest = density[None]
    for matrix in matrices:
        half = rest.shape[1] // 2
        parts = rest.reshape(len(rest), 2, half, 2, half).swapaxes(2, 3).reshape(len(rest), 4, -1)
        projectors = (matrix[:, :, None] * matrix.conj()[:, None]).reshape(2, 4)
        rest = (projectors @ parts).reshape(-1, half, half)
    return rest.real.ravel()
