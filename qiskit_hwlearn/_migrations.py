"""Bring the content of an older file to the current format."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._bits import as_labels, pack_row, unpack


def migrated(content: dict[str, Any], kind: str, version: int) -> dict[str, Any]:
    if kind != "job":  # Plans and records have only gained optional keys.
        return content
    if version < 2:
        content = _job_from_version_1(content)
    if version < 3:
        content = _job_from_version_2(content)
    if version < 5:
        content = _job_from_version_4(content)
    return _job_from_version_6(content) if version < 7 else content


def _job_from_version_6(job: dict[str, Any]) -> dict[str, Any]:
    """Rows lay in the blocks of loads, and a job held a whole load or some of its rows."""
    circuits: list[dict[str, Any]] = []
    pubs = []
    firsts = [0]
    for group, load in enumerate(job["loads"]):
        for circuit, columns in _pubs_of_load(load):
            pubs.append(np.broadcast_arrays(len(circuits), *columns, load["shots"]))
            circuits.append(circuit | {"group": group})
        firsts.append(sum(len(pub[0]) for pub in pubs))
    rows = None
    if pubs:
        rows = dict(
            zip(("pub", "experiment", "pool", "start", "shots"), np.hstack(pubs), strict=True)
        )
        rows |= {"circuits": circuits, "is_exact": False}

    def placed(place: dict[str, Any] | None) -> dict[str, Any] | None:
        return place and place | {"twirling": _twirling_as_sent(job, place)}

    parts = []
    for part in job["parts"]:
        moved: dict[str, Any] = {"rows": None, "place": placed(part["place"])}
        if rows is not None and part["rows"] is None:
            moved["rows"] = [firsts[part["load"] : part["load"] + 2]]
        elif rows is not None:
            numbers = np.add(part["rows"], firsts[part["load"]])
            moved["rows"] = [[number, number + 1] for number in numbers]
            moved["outcomes"] = part["outcomes"] and _by_pub(
                part["outcomes"], rows["pub"][numbers], circuits
            )
        parts.append(part | moved)
    experiments = []
    for own in map(dict, job["experiments"]):
        role = {name: own.pop(name) for name in ("noise_factor", "point", "labels")}
        role["records"] = own.pop("state")
        experiments.append(own | {"role": role})
    return job | {
        "rows": rows,
        "parts": parts,
        "experiments": experiments,
        "place": placed(job["place"]),
    }


def _pubs_of_load(load: dict[str, Any]) -> list[tuple[dict[str, Any], tuple[Any, ...]]]:
    """Each circuit, with the experiment, the pool and the first shot of its rows."""
    pubs = []
    for block in load["blocks"]:
        circuit = {key: block[key] for key in ("circuit", "register", "qubits", "labels")}
        circuit["experiment"] = int(block["experiments"][0])
        columns = (block[key].astype(np.int64) for key in ("experiments", "pools", "earlier"))
        experiments, pools, earlier = columns
        pubs.append((circuit, (experiments, pools, earlier * load["shots"])))
    readers = {tuple(circuit["qubits"]): circuit for circuit, _ in pubs}
    bare = {"register": "hwlearn", "labels": [], "calibrates": True}
    prepared = np.arange(load["calibration_rows"]) % 2
    return pubs + [(readers[tuple(own)] | bare, (-1, prepared, 0)) for own in load["calibrated"]]


def _twirling_as_sent(job: dict[str, Any], place: dict[str, Any]) -> list[Any] | None:
    """A load kept the twirling of the first attempt. A place's options tell that of a retry."""
    first = job["loads"] and job["loads"][0]["twirling"]
    options = ((place["sampler"] or {}).get("options") or {}).get("twirling")
    if options is None:
        is_vendor = (place["sampler"] or {}).get("kind") == "provider"
        return [first["shots"], first["of_measurements"]] if first and not is_vendor else None
    if not (options.get("enable_gates") or options.get("enable_measure")):
        return None
    # The result tells the size of its randomizations.
    return [
        first["shots"] if first else job["loads"][0]["shots"],
        options["enable_measure"] is True,
    ]


def _by_pub(outcomes: dict[str, Any], pub_of: Any, circuits: list[dict[str, Any]]) -> list[Any]:
    """All outcomes were one row of bits, in which those of the labels followed the qubits."""
    shots = np.array(outcomes["shots"])
    ends = np.cumsum(shots * outcomes["widths"])
    flat = np.split(unpack(outcomes["bits"], 0, ends[-1]), ends[:-1])
    rows = [bits.reshape(-1, count).T for bits, count in zip(flat, shots, strict=True)]
    pubs = []
    for pub in np.unique(pub_of):
        bits = np.concatenate([rows[row] for row in np.flatnonzero(pub_of == pub)])
        width = len(circuits[pub]["qubits"])
        pubs.append(
            {
                "shots": shots[pub_of == pub],
                "octets": np.packbits(bits[:, :width], axis=1, bitorder="little"),
                "labels": as_labels(circuits[pub]["labels"], bits[:, width:]),
                "twirling": None,
                "notes": {},
            }
        )
    return pubs


def _job_from_version_4(job: dict[str, Any]) -> dict[str, Any]:
    """Circuits were bound, a PUB had one experiment, and each order of qubits its calibration."""
    loads = []
    for load in job["loads"]:
        blocks = [dict(block) for block in load["blocks"]]
        for block in blocks:
            block["experiments"] = np.full(len(block["pools"]), block.pop("experiment"))
        orders = dict.fromkeys(tuple(block["qubits"]) for block in blocks)
        calibrated = list(orders) if load["calibration_rows"] else []
        loads.append(load | {"blocks": blocks, "calibrated": calibrated})
    experiments = [own | {"values": [], "point": None, "labels": []} for own in job["experiments"]]
    estimator = job["estimator"] and job["estimator"] | {
        "tasks": [task | {"values": []} for task in job["estimator"]["tasks"]]
    }
    changed = {"loads": loads, "experiments": experiments, "estimator": estimator}
    return job | changed | {"layer_noise": None}


def _job_from_version_2(job: dict[str, Any]) -> dict[str, Any]:
    """There was a single experiment, and all rows of outcomes had its width."""
    experiment = {key: job[key] for key in ("plan", "circuit", "qubits")}
    parts = [
        part
        | {"batches": [batch | {"experiment": 0} for batch in part["batches"]]}
        | {"outcomes": part["outcomes"] and _row_by_row(part["outcomes"])}
        for part in job["parts"]
    ]
    return job | {
        "experiments": [experiment | {"state": 0, "noise_factor": None}],
        "loads": [
            load
            | {"twirling": None, "blocks": [block | {"labels": []} for block in load["blocks"]]}
            for load in job["loads"]
        ],
        "parts": parts,
        "estimator": None,
    }


def _row_by_row(outcomes: dict[str, Any]) -> dict[str, Any]:
    shots = outcomes["shots"]
    words = outcomes["bits"]
    rows = np.split(unpack(words, 0, sum(shots)), np.cumsum(shots)[:-1], axis=1)
    bits = pack_row(np.concatenate([row.ravel() for row in rows]))
    return {"shots": shots, "widths": [len(words)] * len(shots), "bits": bits}


def _job_from_version_1(job: dict[str, Any]) -> dict[str, Any]:
    """Each part had a load of its own. Of IBM's sampler, only the options were kept."""
    loads = [part["load"] for part in job["parts"] if part["load"]]
    sampler = job["sampler"] and job["sampler"] | {
        "kind": "ibm",
        "backend": job["backend"],
        "private": bool(job["sampler"]["options"].get("environment", {}).get("private")),
        "calibration_id": None,
        "instances": None,
    }
    place = {"backend": job["backend"], "is_local": job["is_local"], "sampler": sampler}
    parts = [
        part
        | {"load": number if loads else None, "place": place if part["origin"] else None}
        | {"rows": None, "outcomes": None, "withheld": None}
        for number, part in enumerate(job["parts"])
    ]
    return job | {"loads": loads, "parts": parts, "place": place}
