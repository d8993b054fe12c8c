"""Bring the content of an older file to the current format."""

from __future__ import annotations

from typing import Any


def migrated(content: dict[str, Any], kind: str, version: int) -> dict[str, Any]:
    if version == 1 and kind == "job":
        return _job_from_version_1(content)
    return content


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
