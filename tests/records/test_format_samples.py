"""Files of every format version must open whole in every later release."""

import json
from pathlib import Path

import numpy as np
import pytest

import qiskit_hwlearn as hw
from tests.data.write_format_samples import BITSTRING, OBSERVABLES, SINCE_VERSION_3, describe
from tests.reference import unitaries

DATA = Path(__file__).parents[1] / "data"
PLANS = ["global", "zoned", "local_pauli", "unitary_set", "biased", "symmetric"]


@pytest.fixture(params=["format_v1", "format_v2", "format_v3"])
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


@pytest.mark.parametrize("name", SINCE_VERSION_3)
def test_what_version_3_added_opens_whole(tmp_path, name):
    folder = DATA / "format_v3"
    for path in folder.glob(f"{name}.*"):
        (hw.Plan if path.suffix == ".plan" else hw.Records).load(path).save(tmp_path / path.name)
        assert content(tmp_path / path.name) == content(path)
    expected = json.loads((folder / "expected.json").read_text())[name]
    found = describe(name, hw.Records.load(folder / f"{name}.records"))
    assert (found["bits"], found["provenance"]) == (expected["bits"], expected["provenance"])
    assert found["evs"] == pytest.approx(expected["evs"], abs=1e-3)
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
