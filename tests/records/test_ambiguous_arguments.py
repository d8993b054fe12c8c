import numpy as np
import pytest

import qiskit_hwlearn as hw

X, Y, Z = np.eye(3)
COUNTS = [{"000": 1}] * 3
BITS = np.zeros((3, 1, 3), int)
IMPORTS = [(hw.Records.from_counts, COUNTS), (hw.Records.from_bits, BITS)]


@pytest.mark.parametrize(("load", "outcomes"), IMPORTS)
def test_a_string_with_a_letter_for_each_entry_is_refused(load, outcomes):
    with pytest.raises(ValueError, match=r"\['X', 'Y', 'Z'\] for 3 .* \['XYZ'\] for one"):
        load("XYZ", outcomes)
    np.testing.assert_array_equal(load(["X", "Y", "Z"], outcomes).axes[:, 0], [X, Y, Z])
    np.testing.assert_array_equal(load(["XYZ"], outcomes).axes, [[Z, Y, X]] * 3)


@pytest.mark.parametrize(("load", "outcomes"), IMPORTS)
def test_a_string_with_one_reading_is_taken(load, outcomes):
    assert load("ZZZ", outcomes).num_shots == 3
    assert load("XYZ", outcomes[:2]).num_shots == 2
    assert load("-X", outcomes[:2]).num_shots == 2


def test_a_list_of_records_is_shown_how_to_merge():
    a, b = hw.Records.from_bits("Z", [[0]]), hw.Records.from_bits("X", [[0]])
    for call in (lambda: hw.Records.merge([a, b]), lambda: a.merge([b])):
        with pytest.raises(TypeError, match=r"Records.merge\(\*parts\)"):
            call()
    assert hw.Records.merge(*[a, b]).num_shots == 2


def test_blocks_of_unequal_shots_are_named_as_such():
    bits = [np.zeros((5, 2), int), np.zeros((4, 2), int)]
    with pytest.raises(ValueError, match=r"number of shots: \[5, 4\].*np.repeat"):
        hw.Records.from_bits(["X", "Z"], bits)
    settings = np.repeat(["X", "Z"], [len(block) for block in bits], axis=0)
    assert hw.Records.from_bits(settings, np.concatenate(bits)).num_shots == 9
    for ragged in ([[0, 1], [0]], [[[0, 1], [0]], [[0, 1]]], [[[0, 1]], [[0]]]):
        with pytest.raises(ValueError, match="rows of bits differ"):
            hw.Records.from_bits("Z", ragged)


def test_a_dict_by_setting_is_named_as_such():
    counts = {"X": {"0": 3}, "Z": {"1": 3}}
    with pytest.raises(ValueError, match=r"\['X', 'Z'\].*list\(counts.values\(\)\)"):
        hw.Records.from_counts(["X", "Z"], counts)
    assert hw.Records.from_counts(list(counts), list(counts.values())).num_shots == 6
