"""Bring the content of an older file to the current format."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._bits import pack_row, unpack


def migrated(content: dict[str, Any], kind: str, version: int) -> dict[str, Any]:
    if kind != "job":  # Plans and records have only gained optional keys.
        return content
    if version < 2:
        content = _job_from_version_1(content)
    if version < 3:
        content = _job_from_version_2(content)
    return _job_from_version_4(content) if version < 5 else content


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
