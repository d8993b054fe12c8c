"""A kind of setting that has only what the protocol requires, from a plan to a saved estimate."""

from dataclasses import dataclass

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler

import qiskit_hwlearn as hw
from qiskit_hwlearn.controls import kinds
from qiskit_hwlearn.controls.protocol.planning import ExactSpace
from qiskit_hwlearn.controls.protocol.running import FixedCircuits
from qiskit_hwlearn.controls.unitaries.blocks import circuit_blocks
from qiskit_hwlearn.controls.unitaries.unitary import Unitary
from qiskit_hwlearn.model.design import Design
from qiskit_hwlearn.model.fit import least_squares
from qiskit_hwlearn.optimal_design.candidate import Candidate, Search
from tests.reference import exact, tilted_circuit


def turned(eighths):
    circuit = QuantumCircuit(2)
    circuit.rx(eighths * np.pi / 4, [0, 1])
    return circuit


@dataclass(frozen=True, eq=False)
class Turns(FixedCircuits):
    rotation_of: np.ndarray = None
    zone_of = np.arange(2)
    what = "turns"

    @classmethod
    def from_tree(cls, tree):
        return cls(tree["index"])

    def to_tree(self):
        return {"kind": "turns", "index": self.rotation_of}

    def __len__(self):
        return len(self.rotation_of)

    def take(self, rows):
        return Turns(self.rotation_of[rows])

    def joined(self, others):
        return Turns(np.concatenate([item.rotation_of for item in (self, *others)]))

    def hashes(self):
        return self.rotation_of.astype(np.uint64)

    def distinct_circuits(self):
        return [turned(eighths) for eighths in range(3)]

    def blocks(self, table, design):
        return circuit_blocks(
            [Unitary.from_circuit(c, "turn") for c in self.bound_circuits()], table
        )


class AllTurns(ExactSpace):
    zone_of = Turns.zone_of

    def to_tree(self):
        return {"kind": "turns"}

    def holds(self, settings):
        return np.full(len(settings), isinstance(settings, Turns))

    def invisible(self, table):
        return least_squares(Design(Turns(np.arange(3)), np.ones(3)), table).invisible

    def search(self, table):
        return Search([Candidate(Turns(np.arange(3)), np.ones(3) / 3, 1.0, 1.0)], None)


class Turning(hw.Control):
    def _space(self, num_qubits):
        return AllTurns()


CIRCUIT = tilted_circuit(2, 3)
OBSERVABLE = {"YY": 1, "YZ": 0.5, "ZY": 0.5, "IZ": -0.7}


@pytest.mark.parametrize("guess", [None, CIRCUIT])
@pytest.mark.parametrize("sampler", [None, StatevectorSampler()])
def test_it_is_planned_tuned_run_saved_and_estimated(guess, sampler, tmp_path, monkeypatch):
    monkeypatch.setitem(kinds._SETTINGS, "turns", Turns)
    plan = hw.make_plan(OBSERVABLE, Turning(), shots=6000, state=guess)
    assert "setting 0" in repr(plan)
    hw.run(CIRCUIT, plan, sampler=sampler, seed=1, mitigate_readout=True).save(tmp_path / "shots")
    result = hw.estimate(hw.Records.load(tmp_path / "shots"), OBSERVABLE)
    truth = sum(value * exact(CIRCUIT, label) for label, value in OBSERVABLE.items())
    assert abs(result.evs - truth) < 4 * result.stds < 0.2


def test_what_it_lacks_is_refused(tmp_path):
    plan = hw.make_plan(OBSERVABLE, Turning(), shots=600)
    with pytest.raises(ValueError, match="no pulse table"):
        plan.to_csv(tmp_path / "plan.csv")
    with pytest.raises(AttributeError, match="These settings are turns"):
        _ = plan.axes
    with pytest.raises(ValueError, match="no uniform draw"):
        hw.random_plan(2, Turning(), settings=3)
    with pytest.raises(hw.InvisibleObservableError):
        hw.estimate(hw.run(CIRCUIT, plan, seed=1), "XX")
