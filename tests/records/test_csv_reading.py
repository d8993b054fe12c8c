import re

import numpy as np
import pytest

X, Y, Z = np.eye(3)
CLEAN = "theta_deg,phi_deg,bitstring_q0_right,count\n0,0,001,2\n90,22.5,011,1\n60,270,110,1\n"
BITS = [[1, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 1]]
AXES = [Z, Z, (np.cos(np.pi / 8), np.sin(np.pi / 8), 0), (0, -np.sqrt(0.75), 0.5)]
HEADER, *BODY = CLEAN.splitlines(keepends=True)
SAVED = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Messung für Jörg\n" + CLEAN.replace("_deg", " [°]")).encode("cp1252"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": CLEAN.replace("22.5", '"22,5"'),
    "all quoted": re.sub(r"([^,\n]+)", r' "\1"', CLEAN),
    "bars": CLEAN.replace(",", " | "),
    "savetxt": "# " + CLEAN.replace(",", "  "),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "upper case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " ,\u00a0"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,\n \n"),
    "title": 'Run 7, "GHZ\nbasis, as planned\n\n' + CLEAN,
    "title with numbers": "Run,7,1,\n" + CLEAN,
    "comment": CLEAN + "# laser relocked\n",
    "extra columns": "".join(f"x,{line.strip()},theta_err,\n" for line in [HEADER, *BODY]),
    "note on two lines": CLEAN.replace("count", "count,note").replace(",2\n", ',2,"a, b\nc"\n'),
    "joined files": HEADER + BODY[0] + "\ufeff" + HEADER + BODY[1] + BODY[2],
    "names in words": "θ (°),Phi [degrees],Bit string (qubit 0 rightmost),Counts\n" + "".join(BODY),
    "wrapped bitstrings": HEADER + "0,0,'001,2.0\n90,22.5,|0 11>,1\n60,-90,0b110,1e0\n",
    "zero count": CLEAN + "0,0,111,0\n",
    "shots as the count": CLEAN.replace("count", "shots"),
    "q0 left": "theta_deg,phi_deg,outcome_q0_left\n0,0,100\n0,0,100\n90,22.5,110\n60,270,011\n",
    "bit columns": "theta_deg,phi_deg,q2,q0,q1,count\n0,0,0,1,0,2\n90,22.5,0,1.0,1,1\n"
    "60,270,TRUE,False,1,1\n",
    "sign columns": "theta_deg,phi_deg,ion 1,ion 2,ion 3,count\n0,0,-1,1,+1,2\n90,22.5,-1,−1,1,1\n"
    "60,270,1,-1,-1,1\n",
    "pulses": "pulse_area_deg,pulse_phase_deg,bits_q0_right,count\n0,0,001,2\n90,-67.5,011,1\n"
    "60,180,110,1\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read, name):
    records = read(SAVED[name])
    assert records.bits.tolist() == BITS
    np.testing.assert_allclose(records.axes[:, 2], AXES, atol=1e-15)
    assert records._batches[0].settings.resolutions.max() == 0


def test_conventions_from_the_caller(read):
    text = "theta,phi,bitstring\n90,90,001\n"
    records = read(text, angle_unit="deg", bit_order="q0_left")
    assert (records.bits.tolist(), records.axes[0, 0].tolist()) == ([[0, 0, 1]], [0, 1, 0])
    records = read(text.replace("90", "1"), angle_unit="rad", bit_order="q0_right")
    assert (records.bits.tolist(), records.axes[0, 0, 2]) == ([[1, 0, 0]], pytest.approx(np.cos(1)))
    assert read("basis,q0,q1\nX,1,1\n", outcomes="bits").bits.tolist() == [[1, 1]]
    assert read("basis,q0,q1\nX,1,1\n", outcomes="eigenvalues").bits.tolist() == [[0, 0]]
    assert read("basis,q0,q1\nX,+1,+1\n").bits.tolist() == [[0, 0]]
    assert read("basis,outcome\nX,1\nX,0\n").bits.tolist() == [[1], [0]]
    assert read("basis,outcome\nX,1\nX,-1\n", outcomes="eigenvalues").bits.tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("text", "axes"),
    [
        ("pauli,bits_q0_left\n y ,011\n-X,011\n", [[Y] * 3, [-X] * 3]),
        ("setting,bits_q0_left\nY,011\n", [[Y] * 3]),
        ("basis,bits_q0_right\nY,110\nZYX,110\nX,110\n", [[Y] * 3, [X, Y, Z], [X] * 3]),
        ("basis_q0_left,q0,q1,q2\nZYX,0,1,1\n", [[Z, Y, X]]),
        ("basis_q2,basis_q0-1,bits_q0_left\nZ,-Y,011\n", [[-Y, -Y, Z]]),
        ("nx,ny,nz,basis,bits_q0_left\n0,-2,0,parity,011\n", [[-Y] * 3]),
        ("x_q1,y_q1,z_q1,x_q0+2,y_q0+2,z_q0+2,bits_q0_left\n0,1,0,1,0,0,011\n", [[X, Y, X]]),
        ("x,y,z,theta_deg,phi_deg,bits_q0_left\n0,1,0,90,90,011\n", [[Y] * 3]),
    ],
)
def test_forms_of_setting(read, text, axes):
    records = read(text)
    np.testing.assert_array_equal(records.axes, axes)
    assert records.bits.tolist() == [[0, 1, 1]] * len(axes)


@pytest.mark.parametrize("spelling", [("0", "1"), ("1", "-1"), ("+1", "-1"), (" 1.0", "-1.0")])
def test_many_columns_across_words(read, spelling):
    bits = np.random.default_rng(0).integers(2, size=(130, 70))
    rows = ["basis," + ",".join(f"q{i}" for i in range(70))]
    rows += ["Y," + ",".join(spelling[bit] for bit in row) for row in bits]
    np.testing.assert_array_equal(read("\n".join(rows)).bits, bits)


STRINGS, COLUMNS = "Title\nbasis,bits_q0_right,count\nZ,0110,1\n\n", "basis,q0,q1\nZ,0,1\nZ,1,0\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRINGS + "X,110,1", "row 5: .*'110' has 3 bits, not 4.*leading zeros"),
        ("basis,bits_q0_left\nZ,0\nZ,0\nZ,111", "row 2: compared with row 4.*leading zeros"),
        (STRINGS + "X,1.1E+19,1", r"row 5: .*'1.1E\+19': a spreadsheet"),
        ("basis;bits_q0_left\nX;1,10E+019", "row 2: .*a spreadsheet"),
        (STRINGS + "X,,1", "row 5: .*missing.*lost"),
        (STRINGS + "X,01?0,1", r"row 5: .*unknown outcome '\?'.*lost"),
        (STRINGS + "X,0120,1", "row 5: .*unknown outcome '2'"),
        (STRINGS + "X,01 0,1", "row 5: .*some are missing"),
        (STRINGS + "X,0110,-3", "row 5: count is -3, which is negative"),
        (STRINGS + "X,0110,0.25", "row 5: .*not probabilities"),
        (STRINGS + "X,0110,1.000", "row 5: .*thousands or decimals"),
        (STRINGS + "X,0110", "row 5: count is empty"),
        (STRINGS + "X,0110,1e12", "row 5: .*past the limit"),
        (STRINGS + "X,0110,1,5", "row 5: it has 4 cells"),
        (STRINGS + "W,0110,1", "row 5: basis is 'W'"),
        (STRINGS + "#N/A,0110,1", "row 5: basis is '#N/A'"),
        (STRINGS + ",0110,1", "row 5: basis is empty"),
        (STRINGS + "XY,0110,1", "2 letters.*4 qubits"),
        (STRINGS + "XYZZ,0110,1\nXY,0110,1", "row 6: .*2 letters"),
        (COLUMNS + "Z,0,", "row 4: q1 is empty.*missing"),
        (COLUMNS + "Z,,11", "row 4: q0 is empty"),
        (COLUMNS + "Z,0,NaN", "row 4: q1 is 'NaN', an unknown outcome"),
        (COLUMNS + "Z,-1,1", "row 4: q0 is -1, but q0 is 0 in row 2.*lost atom"),
        ("basis,q0,q1\nZ,1,1", "could be the bit 1 or the eigenvalue"),
        ("basis,q0,q2\nZ,0,1", "before 'q2' a column is missing"),
        ("basis,q0,bitstring\nZ,0,1", "mean the same"),
        ("basis,q0,count,counts\nZ,0,1,2", "mean the same"),
        ('basis,q0,note\nZ,0,"\nZ,1,"\nZ,0,', "row 2: a quoted cell runs on"),
        ("basis,q0,shots\nZ,0,3\nZ,1,3\nZ,0,3", "shots of a whole setting"),
        ("basis,bitstring\nZ,01", "bit order of 'bitstring' is not stated"),
        ("theta,phi,q0\n90,0,0", "the unit of 'theta' is not stated"),
        ("theta_rad,phi_rad,q0\n90,0,0", "row 2: .*Check the angle unit"),
        ("theta (mrad),phi (mrad),q0\n90,0,0", "Row 1, .* has none for the setting"),
        ("x,y,z,q0\n0,0,1,0\n0,0,0,0", "row 3: .*zero length"),
        ("x,y,z,q0\n0,inf,1,0", "row 2: y is 'inf'"),
        ("x,y,z,q0\n707106781,0.5,0.5,0", "row 2: .*decimal mark"),
        ("x,y,z,theta_deg,phi_deg,q0\n0,0,1,0,0,0\n3,4,0,0,0,0", "row 3: .*different axes"),
        ("basis_q0,basis_q2,q0,q1,q2\nX,Y,0,0,0", "do not give each of the 3 qubits"),
        ("setting,q0\n0,0", "Pass the plan"),
        ("0,0,0110\n", "no header"),
        ("0,0,1,b01\nx,y,z,bits_q0_left\n1,0,0,b11", "row 1 looks like a shot"),
        ("", "empty"),
        ("basis,q0\n\n", "empty"),
        ("basis,q0,count\nZ,0,0", "empty"),
        (b"PK\x03\x04\x14\0\0\0\x08", "workbook"),
    ],
)
def test_bad_tables_name_the_row_and_the_cause(read, text, message):
    with pytest.raises(ValueError, match=r"shots\.csv'.*" + message):
        read(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angle_unit": "rad"}, "angle_unit='rad' conflicts with the column 'theta_deg'"),
        ({"bit_order": "q0_left"}, "bit_order='q0_left' conflicts"),
        ({"bit_order": "little"}, "bit_order must be one of"),
    ],
)
def test_options_that_contradict_the_header(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN, **options)
