import pytest
from qiskit import QuantumCircuit

import qiskit_hwlearn as hw
from tests.reference import sample, tilted_circuit, tilted_state


def small():
    return hw.Records.from_counts([(0, 0, 1)], [{"01": 2}])


def test_merging_keeps_every_shot_in_order():
    other = hw.Records.from_bits([[(1, 0, 0), (0, 1, 0)]], [[0, 1]])
    merged = small().merge(other, small())
    assert merged.bits.tolist() == [[1, 0], [1, 0], [0, 1], [1, 0], [1, 0]]
    assert merged.axes[1:3].tolist() == [[[0, 0, 1], [0, 0, 1]], [[1, 0, 0], [0, 1, 0]]]
    assert [item["num_shots"] for item in merged.provenance] == [2, 1, 2]


def test_the_same_shots_are_refused_twice(tmp_path):
    records = small()
    (records + small()).save(tmp_path / "a.hwl")
    records.to_csv(tmp_path / "a.csv")
    for first, second in [
        (records, records),
        (records, hw.Records.load(tmp_path / "a.hwl")),
        (hw.Records.load(tmp_path / "a.hwl"), hw.Records.load(tmp_path / "a.hwl")),
        (hw.Records.from_csv(tmp_path / "a.csv"), hw.Records.from_csv(tmp_path / "a.csv")),
    ]:
        with pytest.raises(ValueError, match="same shots appear twice"):
            first + second


def test_equal_shots_of_separate_experiments_merge(tmp_path):
    for name in "ab":
        small().save(tmp_path / f"{name}.hwl")
        small().to_csv(tmp_path / f"{name}.csv")
    first, *rest = [hw.Records.load(path) for path in tmp_path.glob("*.hwl")] + [
        hw.Records.from_csv(path) for path in tmp_path.glob("*.csv")
    ]
    assert first.merge(*rest).num_shots == 8


def test_what_does_not_merge():
    with pytest.raises(ValueError, match="2 and 3 qubits"):
        small() + hw.Records.from_bits([(0, 0, 1)], [[0, 0, 1]])
    plan = hw.random_plan(2, hw.UnitarySet([QuantumCircuit(2)]), settings=1)
    with pytest.raises(ValueError, match="UnitarySet"):
        small() + hw.Records.from_bits(plan, [[0, 1]])
    with pytest.raises(TypeError, match=r"a\.merge\(b, c"):
        small().merge([small()])


def test_one_seed_used_twice_is_refused(recwarn):
    plan, circuit = hw.make_plan(["XX", "ZZ"], shots=600), tilted_circuit(2, 1)
    sharp = [hw.Records.from_counts([(0, 0, 1)], [{"01": 600}]) for _ in range(2)]
    assert (sharp[0] + sharp[1]).num_shots == 1200
    assert (hw.run(circuit, plan, seed=1) + hw.run(circuit, plan, seed=2)).num_shots == 1200
    assert not recwarn
    with pytest.raises(ValueError, match="same 600 outcomes"):
        hw.run(circuit, plan, seed=1).merge(hw.run(circuit, plan, seed=1))


def test_one_seed_used_twice_is_noticed_with_single_shots():
    plan = hw.random_plan(3, settings=2000, seed=1)
    with pytest.raises(ValueError, match="same"):
        sample(tilted_state(3, 1), plan, 1) + sample(tilted_state(3, 1), plan, 1)
