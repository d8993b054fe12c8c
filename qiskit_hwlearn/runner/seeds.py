"""One seed, turned into independent streams."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._checks import whole_number
from .._hashing import digest
from ..circuits.experiment import Experiment
from ..circuits.naming import circuit_name
from ..plans.plan import Plan

Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"


def seed_sequence(seed: Seed) -> np.random.SeedSequence | None:
    """Start a stream that differs from the one this seed gave ``random_plan``."""
    if seed is None:
        return None
    if isinstance(seed, np.random.Generator):
        entropy = seed.integers(2**62, size=2).tolist()
    elif isinstance(seed, np.random.SeedSequence):
        entropy = seed.generate_state(4).tolist()
    else:
        entropy = [whole_number(seed, "seed", 0)]
    return np.random.SeedSequence(entropy, spawn_key=(0,))


def mixed_with(
    seeds: np.random.SeedSequence | None, experiments: Sequence[Experiment]
) -> np.random.SeedSequence | None:
    """Other states and plans get other random numbers, so that their errors are independent."""
    if seeds is None:
        return None
    circuits = {id(own.preparation.circuit): own.preparation.circuit for own in experiments}
    name = digest(
        [
            list(map(circuit_name, circuits.values())),
            [own.preparation.values for own in experiments],
            list(map(_checksum, dict.fromkeys(own.plan for own in experiments))),
        ]
    )
    return np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, int(name, 16)))


def child(seeds: np.random.SeedSequence | None) -> np.random.SeedSequence | None:
    return None if seeds is None else seeds.spawn(1)[0]


def simulator_seed(rng: np.random.Generator) -> int:
    # Aer uses a long run of seeds from this one on. In 32 bits, such runs would overlap.
    return int(rng.integers(1, 2**62))


def _checksum(plan: Plan) -> int:
    first, *rest = plan._settings.fingerprint()
    return zlib.crc32(b"".join([first, plan.shots.astype("<i8").tobytes(), *rest]))
