import subprocess
import sys
from pathlib import Path

import pytest

import qiskit_hwlearn as hw


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hw.OrbitalRotations(13, electrons=(1, 1)), "limit of 12.*active space"),
        (lambda: hw.OrbitalRotations(3, electrons=2), r"pair \(spin up, spin down\)"),
        (lambda: hw.OrbitalRotations(3, electrons=(4, 0)), "do not fit 3 orbitals"),
        (lambda: hw.OrbitalRotations(3, electrons=(1.5, 1)), "whole number"),
        (lambda: hw.OrbitalRotations(3, electrons=(1, 1)).is_visible("ZZ"), "has 6 qubits"),
        (lambda: hw.DoubleWells(4, []), "list of lists of pairs"),
        (lambda: hw.DoubleWells(4, [(0, 1), (2, 3)]), "a single one is"),
        (lambda: hw.DoubleWells(4, [[(0, 1)], []]), "Covering 1 is"),
        (lambda: hw.DoubleWells(4, [[(0, 4)]]), "the site 4"),
        (lambda: hw.DoubleWells(4, [[(0, 1), (1, 2)]]), "the site 1 more than once"),
        (lambda: hw.random_plan(4, hw.DoubleWells(2, [[(0, 1)]]), settings=3), "make_plan"),
        (lambda: hw.make_plan("Z", shots=9).orbital_rotations, "Only a plan for OrbitalRotations"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises((ValueError, AttributeError), match=words):
        call()


WITHOUT_FFSIM = """
import sys
sys.modules["ffsim"] = None
import qiskit_hwlearn as hw
for name in ("orbitals", "wells"):
    records = hw.Records.load(f"{sys.argv[1]}/{name}.records")
    print(hw.estimate(records, {"IIXX": 1, "IIYY": 1}).stds)
for make in (
    lambda: hw.OrbitalRotations(2, electrons=(1, 1)),
    lambda: hw.DoubleWells(2, [[(0, 1)]]),
):
    try:
        make()
    except ImportError as error:
        print(error)
"""


def test_without_ffsim_files_open_and_the_controls_name_the_extra():
    folder = Path(__file__).parents[1] / "data" / "format_v5"
    command = [sys.executable, "-c", WITHOUT_FFSIM, str(folder)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert all(0 < float(line) < 1 for line in lines[:2])
    assert ["[fermions]" in line for line in lines[2:]] == [True, True]
