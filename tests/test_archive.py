import io
import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import qiskit_hwlearn as hw
from qiskit_hwlearn import _archive
from qiskit_hwlearn._files import atomic_write


@pytest.fixture
def plan():
    return hw.random_plan(
        9, hw.Zoned([[0, 8], range(1, 8)]), settings=7, shots_per_setting=10, seed=0
    )


@pytest.fixture
def records(plan):
    return hw.Records.from_bits(plan, np.random.default_rng(0).integers(2, size=(70, 9)))


@pytest.fixture
def saved(records, tmp_path):
    records.save(tmp_path / "run")
    return tmp_path / "run"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, change):
    """Let ``change`` edit the header and the members of an archive."""
    content = members(path)
    header = json.loads(content["header.json"])
    change(header, content)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (content | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, data)


def test_round_trip_to_exactly_the_path(plan, records, saved):
    plan.save(saved.with_name("plan"))
    assert sorted(path.name for path in saved.parent.iterdir()) == ["plan", "run"]
    back, plan_back = hw.Records.load(str(saved)), hw.Plan.load(saved.with_name("plan"))
    np.testing.assert_array_equal(back.bits, records.bits)
    np.testing.assert_array_equal(back.axes, records.axes)
    assert back.provenance == records.provenance
    np.testing.assert_array_equal(plan_back.axes, plan.axes)
    np.testing.assert_array_equal(plan_back.shots, plan.shots)


def test_truncated_files(saved):
    whole = saved.read_bytes()
    for length in [*range(2, len(whole), 97), len(whole) - 1]:
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            hw.Records.load(saved)


def test_a_changed_byte_is_caught_or_harmless(records, saved):
    whole, caught = saved.read_bytes(), 0
    for position in range(0, len(whole), 7):
        damaged = bytearray(whole)
        damaged[position] ^= 0x14
        saved.write_bytes(damaged)
        try:
            back = hw.Records.load(saved)
        except ValueError:
            caught += 1
        else:
            np.testing.assert_array_equal(back.bits, records.bits)
            np.testing.assert_array_equal(back.axes, records.axes)
    assert caught > len(whole) / 14


@pytest.mark.parametrize("content", [b"", b"x,y,z,q0\n0,0,1,0\n", b"\x80\x04K\x01."])
def test_foreign_files(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(ValueError, match="not a qiskit-hwlearn records file"):
        hw.Records.load(tmp_path / "other")


def test_foreign_archives(tmp_path):
    np.savez(tmp_path / "other.npz", bits=np.zeros(3))
    with pytest.raises(ValueError, match="archive of another format"):
        hw.Plan.load(tmp_path / "other.npz")


def test_the_other_kind_of_file(plan, saved):
    with pytest.raises(ValueError, match=r"is a records file.*Records\.load"):
        hw.Plan.load(saved)
    with pytest.raises(ValueError, match=r"Records\.load"):
        hw.Records.from_csv(saved)
    plan.save(saved)
    with pytest.raises(ValueError, match=r"is a plan file.*Plan\.load"):
        hw.Records.load(saved)


def test_newer_files(saved):
    rewrite(saved, lambda header, _: header.update(version=_archive.FORMAT_VERSION + 1, content=0))
    with pytest.raises(ValueError, match=r"newer than.*Upgrade"):
        hw.Records.load(saved)


@pytest.mark.parametrize(
    ("key", "array", "fault"),
    [
        ("setting_of", np.full(70, 7), "a shot has no setting"),
        ("setting_of", np.zeros(60, int), "bits and shots differ"),
        ("bits", np.full((9, 2), 2**63, "<u8"), "stray bits"),
        ("bits", np.array([{}], dtype=object), "pickle"),
    ],
)
def test_content_that_contradicts_itself(saved, key, array, fault):
    def change(header, content):
        np.save(stored := io.BytesIO(), array)
        content[header["content"]["batches"][0][key]["$array"]] = stored.getvalue()

    rewrite(saved, change)
    with pytest.raises(ValueError, match=f"damaged.*{fault}"):
        hw.Records.load(saved)


@pytest.mark.parametrize("method", ["save", "to_csv"])
@pytest.mark.parametrize("failure", [OSError("No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(plan, records, saved, monkeypatch, method, failure):
    def fail(_):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    for item in (plan, records):
        with pytest.raises(type(failure)):
            getattr(item, method)(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and modes")
def test_saving_keeps_links_and_permissions(plan, saved):
    saved.chmod(0o640)
    link = saved.with_name("latest")
    link.symlink_to(saved)
    plan.save(link)
    assert link.is_symlink()
    assert (hw.Plan.load(saved).num_shots, saved.stat().st_mode & 0o777) == (70, 0o640)


def test_a_missing_folder_is_named(records, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere' does not exist"):
        records.save(tmp_path / "nowhere" / "run")


def test_the_next_save_clears_the_draft_of_a_killed_one_and_no_live_draft(tmp_path):
    killed = (
        "import os, sys; from qiskit_hwlearn._files import atomic_write\n"
        "with atomic_write(sys.argv[1]): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", killed, tmp_path / "plan"], check=True)
    (left,) = tmp_path.iterdir()
    plan = hw.make_plan("Z", shots=10)
    with atomic_write(tmp_path / "plan") as live:
        assert not left.exists()
        plan.save(tmp_path / "plan")
        live.write(b"last")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"last"]


@pytest.mark.parametrize(
    "damage",
    [
        {"noise_factor": -1},
        {"noise_factor": "3"},
        {"sectors": [[[0, 9], 1]]},
        {"sectors": [[[0, 1], 5]]},
        {"point": ["a"]},
        {"layout": [[1, 1], True]},
        {"twirl_of": 3},
        {"twirls_readout": "no"},
    ],
)
def test_records_that_contradict_themselves_do_not_open(tmp_path, damage):
    path = tmp_path / "shots"
    hw.Records.from_counts("Z", {"01": 5, "10": 5}).save(path)
    rewrite(path, lambda header, _: header["content"]["batches"][0].update(damage))
    with pytest.raises(ValueError, match="damaged"):
        hw.Records.load(path)
