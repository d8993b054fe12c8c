"""Plans that are made before any observable is known."""

from __future__ import annotations

import numpy as np

from .._checks import whole_number
from ..controls.axes.control import GLOBAL_SU2
from ..controls.axes.table import MAX_AXES_BYTES
from ..controls.control import Control, uniform_space_of
from .origin import Purpose
from .plan import Plan


def random_plan(
    num_qubits: int,
    control: Control = GLOBAL_SU2,
    *,
    settings: int,
    shots_per_setting: int = 1,
    seed: int | np.random.Generator | None = None,
) -> Plan:
    """Draw settings uniformly, to measure first and choose observables later.

    Args:
        num_qubits: The size of the system.
        control: What the device can do.
        settings: How many settings to draw. A finite control may repeat some.
        shots_per_setting: The shots of each.
        seed: Makes the draw repeatable.

    Returns:
        The plan, which remembers how it was drawn, as the shadow kernel needs.

    >>> random_plan(4, settings=100, shots_per_setting=5, seed=1).axes.shape
    (100, 4, 3)
    """
    space = uniform_space_of(control, num_qubits)
    count = whole_number(settings, "settings")
    shots = whole_number(shots_per_setting, "shots_per_setting")
    size = count * (8 + space.bytes_per_draw)
    if size > MAX_AXES_BYTES:
        raise ValueError(
            f"settings={count:,} would take {size / 2**30:.1f} GiB, past the limit of "
            f"{MAX_AXES_BYTES >> 30} GiB. Draw fewer, with more shots_per_setting."
        )
    if isinstance(seed, int | np.integer):
        # Plans of different sizes must not share their first draws, or a merge counts them twice.
        seed = np.random.default_rng([whole_number(seed, "seed", 0), count])
    drawn = space.draw(count, np.random.default_rng(seed))
    return Plan(drawn, np.full(count, shots), Purpose(drawn_from=space))
