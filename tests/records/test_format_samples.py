"""Files of every format version must open whole in every later release."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import qiskit_hwlearn as hw
from tests.data.write_format_samples import (
    BITSTRING,
    OBSERVABLES,
    SINCE_VERSION_3,
    SINCE_VERSION_4,
    SINCE_VERSION_5,
    SINCE_VERSION_6,
    describe,
)
from tests.reference import unitaries

DATA = Path(__file__).parents[1] / "data"
PLANS = ["global", "zoned", "local_pauli", "unitary_set", "biased", "symmetric"]


@pytest.fixture(params=[f"format_v{version}" for version in range(1, 8)])
def folder(request):
    return DATA / request.param


def content(path):
    """Read an archive as its specification says, without the package."""
    with np.load(path) as archive:
        header = json.loads(
            archive["header.json"],
            object_hook=lambda item: archive[item["$array"]].tolist() if "$array" in item else item,
        )
    return header["content"]


@pytest.mark.parametrize(
    "name", [f"{name}.plan" for name in PLANS] + [f"{name}.records" for name in OBSERVABLES]
)
def test_nothing_is_lost_on_opening(folder, tmp_path, name):
    (hw.Plan if name.endswith("plan") else hw.Records).load(folder / name).save(tmp_path / name)
    assert content(tmp_path / name) == content(folder / name)


@pytest.mark.parametrize("name", OBSERVABLES)
def test_records_mean_what_they_meant(folder, name):
    expected = json.loads((folder / "expected.json").read_text())[name]
    found = describe(name, hw.Records.load(folder / f"{name}.records"))
    assert (found["bits"], found["provenance"]) == (expected["bits"], expected["provenance"])
    assert found["evs"] == pytest.approx(expected["evs"], abs=1e-3)
    assert (max(found["bias_bounds"]) > 0.01) == (name == "biased")


@pytest.mark.parametrize("name", PLANS)
def test_plans_take_new_shots(folder, name):
    plan, old = hw.Plan.load(folder / f"{name}.plan"), hw.Records.load(folder / f"{name}.records")
    assert len(unitaries(plan)) == len(plan.shots)
    new = hw.Records.from_bits(plan, old.bits)
    assert describe(name, new)["evs"] == pytest.approx(describe(name, old)["evs"], abs=1e-12)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *itertools.product((3, 4, 5, 6, 7), SINCE_VERSION_3),
        *itertools.product((4, 5, 6, 7), SINCE_VERSION_4),
        *itertools.product((5, 6, 7), SINCE_VERSION_5),
        *itertools.product((6, 7), SINCE_VERSION_6),
    ],
)
def test_what_later_versions_added_opens_whole(tmp_path, version, name):
    folder = DATA / f"format_v{version}"
    for path in [*folder.glob(f"{name}.plan"), folder / f"{name}.records"]:
        (hw.Plan if path.suffix == ".plan" else hw.Records).load(path).save(tmp_path / path.name)
        assert content(tmp_path / path.name) == content(path)
    expected = json.loads((folder / "expected.json").read_text())[name]
    found = describe(name, hw.Records.load(folder / f"{name}.records"))
    assert (found["bits"], found["provenance"]) == (expected["bits"], expected["provenance"])
    allowed = 0.1 * np.array(found["stds"]) if name == "folded" else 1e-3  # as fits may differ
    assert (np.abs(np.subtract(found["evs"], expected["evs"])) <= allowed).all()
    assert found["bias_bounds"] == pytest.approx(expected["bias_bounds"], abs=1e-3)


def test_a_plan_keeps_its_product_of_projectors(tmp_path):
    path = DATA / "format_v2" / "bitstring.plan"
    plan = hw.Plan.load(path)
    plan.save(tmp_path / "copy")
    assert content(tmp_path / "copy") == content(path)
    records = hw.Records.from_bits(plan, np.tile([1, 0], (20, 6)))
    assert hw.estimate(records, BITSTRING, kernel="planned").evs == pytest.approx(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["global", "zoned"])
def test_tables_of_version_1(name, tmp_path):
    folder = DATA / "format_v1"

    def shots(records):
        axes = records.axes.reshape(records.num_shots, -1).round(9)
        return sorted(np.hstack([axes, records.bits]).tolist())

    table = hw.Records.from_csv(folder / f"{name}.shots.csv")
    assert shots(table) == shots(hw.Records.load(folder / f"{name}.records"))
    hw.Plan.load(folder / f"{name}.plan").to_csv(tmp_path / "pulses.csv")
    assert (tmp_path / "pulses.csv").read_text() == (folder / f"{name}.pulses.csv").read_text()


@pytest.mark.parametrize(
    "path",
    sorted(DATA.glob("format_v[2-9]/*.shots.csv")),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_tables_of_later_versions_hold_their_records(path):
    table = hw.Records.from_csv(path)
    records = hw.Records.load(path.with_name(path.name.replace("shots.csv", "records")))
    assert table.totals == pytest.approx(records.totals)
    np.testing.assert_allclose(table.axes, records.axes, atol=1e-12)
    if "totals" not in path.name:
        np.testing.assert_array_equal([table.bits, table.missing], [records.bits, records.missing])
    assert {name: list(values) for name, values in table.labels.items()} == {
        name: list(values) for name, values in records.labels.items()
    }
