import re

import numpy as np
import pytest

import qiskit_hwlearn as hw

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
BITS = RNG.integers(2, size=200)
PHOTONS = RNG.poisson(1 + 30 * BITS)


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


@pytest.mark.parametrize("name", ["shots", "counts", "count"])
@pytest.mark.parametrize(
    ("values", "sign"),
    [
        (np.arange(200), "runs 0, 1, 2"),
        (np.arange(200) % 50 + 1, "runs 1, 2, 3"),
        (PHOTONS, "same setting, outcome and labels"),
    ],
)
def test_columns_that_are_unlikely_counts(read, name, values, sign):
    with pytest.raises(ValueError, match=f"{sign}.*'label:{name}'.*'occurrences'"):
        read(table(f"q0,{name}", BITS, values), "Z")
    assert read(table(f"q0,label:{name}", BITS, values), "Z").num_shots == 200
    assert read(table("q0,occurrences", BITS, values), "Z").num_shots == values.sum()


@pytest.mark.parametrize(
    ("text", "shots"),
    [
        (table("bits_q0_left,counts", map("{:08b}".format, range(200)), PHOTONS), PHOTONS.sum()),
        (table("bits_q0_left,counts", ["00", "01", "10", "11"], [1, 2, 3, 4]), 10),
        (table("q0,counts,step", [0, 1] * 100, PHOTONS, np.arange(200) // 2), PHOTONS.sum()),
        (table("ones,counts,num_qubits", range(200), PHOTONS, [200] * 200), PHOTONS.sum()),
        (table("q0,counts", BITS, [1] * 200), 200),
        ("q0,count,frequency\n0,7,5.1\n1,3,5.1", 10),
        ("q0,weight\n0,heavy\n1,light", 2),
    ],
)
def test_columns_with_one_reading(read, text, shots):
    assert read(text, "Z").num_shots == shots


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("q0,freq\n0,900\n1,100", "freq"),
        ("q0,Probability (%)\n0,90%\n1,10%", "Probability (%)"),
        ("q0,freq,shots\n0,900,1000\n1,100,1000", "freq"),
        ("q0,photon counts\n0,2\n1,30", "photon counts"),
        ("q0,counts\n0,2\n1,31\n0,1", "counts"),
        ("q0,counts,stamp\n0,2,0.1\n1,31,0.2\n0,1,0.3", "counts"),
    ],
)
def test_columns_with_two_readings_name_the_spelling_that_settles_it(read, text, name):
    with pytest.raises(ValueError, match=re.escape(f"'label:{name}'")):
        read(text, "Z")
    settled = text.replace(name, f"label:{name}").replace("shots", "label:shots")
    assert read(settled, "Z").num_shots == text.count("\n")


@pytest.mark.parametrize(
    "records",
    [
        hw.Records.from_bits("Z", BITS[:, None]),
        hw.Records.from_bits("Z", BITS[:, None], missing=PHOTONS[:, None] == 0),
        hw.Records.from_counts("Z", list(range(1, 17))),
        hw.Records.from_totals("Z", BITS, num_qubits=3),
        hw.Records.from_bits((1, 1, 0), BITS[:, None], labels={"basis": "Z"}),
    ],
)
def test_written_tables_draw_no_warning(records, tmp_path):
    records.to_csv(tmp_path / "a.csv")
    assert hw.Records.from_csv(tmp_path / "a.csv").num_shots == records.num_shots


@pytest.mark.parametrize(
    ("text", "outcomes", "message"),
    [
        ("q0\n+1\n-1", None, r"q0 is \+1 in row 2.*Take -1 out"),
        ("q0\n1\n-1", "eigenvalues", "Take -1 out"),
        ("q0\n1\n-1", None, "outcomes='bits'.*take it out"),
        ("outcome\n1\n-1", None, "outcomes='bits'.*take it out"),
    ],
)
def test_an_eigenvalue_is_not_taken_for_a_lost_atom(read, text, outcomes, message):
    with pytest.raises(ValueError, match=message):
        read(text, "Z", missing=-1, outcomes=outcomes)


@pytest.mark.parametrize("name", ["q0", "outcome"])
def test_minus_one_marks_a_lost_atom_among_bits(read, name):
    assert read(f"{name}\n1\n-1", "Z", missing=-1, outcomes="bits").missing.sum() == 1
    assert read(f"{name}\n0\n1\n-1", "Z", missing=-1).missing.sum() == 1


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("theta_deg,phi_deg,basis,q0\n90,0,X,0\n90,0,parity,0\n90,0,Z,1", 4),
        ("x,y,z,basis,q0,q1\n1,0,0,XZ,0,0", 2),
        ("x,y,z,basis_q0,basis_q1,q0,q1\n1,0,0,X,Y,0,0", 2),
    ],
)
def test_letters_that_contradict_the_numbers(read, text, row):
    with pytest.raises(ValueError, match=f"row {row}: .*different axes.*'label:basis"):
        read(text)
    assert (read(text.replace("basis", "label:basis")).axes == (1, 0, 0)).all()


@pytest.mark.parametrize(
    "text",
    [
        "theta_rad,phi_rad,basis,q0\n1.6,0,X,0\n1.6,1.6,Y,0\n3.1,0,Z,0\n0.7,0,,0",
        "x_q0,y_q0,z_q0,x_q1,y_q1,z_q1,basis,q0,q1\n1,0,0,0,0,1,XZ,0,0",
        "x_q0,y_q0,z_q0,x_q1,y_q1,z_q1,basis,q0,q1\n1,0,0,0,0,1,ZX,0,0",
        "x,y,z,basis,axis,q0\n1,0,0,X,X,0",
    ],
)
def test_letters_that_fit_the_numbers(read, text):
    read(text)
