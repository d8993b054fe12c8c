"""One seed, turned into independent streams."""

from __future__ import annotations

import zlib
from typing import TypeAlias

import numpy as np

from .._checks import whole_number
from ..plans.plan import Plan

Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"


def seed_sequence(seed: Seed, plan: Plan | None = None) -> np.random.SeedSequence | None:
    """Start a stream that differs from the one this seed gave ``random_plan``, or another plan."""
    if seed is None:
        return None
    if isinstance(seed, np.random.Generator):
        entropy = seed.integers(2**62, size=2).tolist()
    elif isinstance(seed, np.random.SeedSequence):
        entropy = seed.generate_state(4).tolist()
    else:
        entropy = [whole_number(seed, "seed", 0)]
    return np.random.SeedSequence(entropy, spawn_key=(0 if plan is None else _checksum(plan),))


def child(seeds: np.random.SeedSequence | None) -> np.random.SeedSequence | None:
    return None if seeds is None else seeds.spawn(1)[0]


def simulator_seed(rng: np.random.Generator) -> int:
    # Aer uses a long run of seeds from this one on. In 32 bits, such runs would overlap.
    return int(rng.integers(1, 2**62))


def _checksum(plan: Plan) -> int:
    first, *rest = plan._settings.fingerprint()
    return zlib.crc32(b"".join([first, plan.shots.astype("<i8").tobytes(), *rest]))
