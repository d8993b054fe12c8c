"""The variance that further shots will have, when each job brings its own calibration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._bits import unpack
from ..circuits.schedule import DATA_PER_CALIBRATION_SHOT
from ..observables.table import Observables
from ..postprocessing.estimate import estimate
from ..records.calibration import Calibration
from ..records.records import Records


def variances_to_come(records: Records, observables: Observables, stds: Array) -> Array:
    """Predict the variance per shot of a large round from the errors ``stds`` of a small one.

    A small round has more than its share of calibration, so its errors alone promise too much.
    Counting each calibration shot twice halves their part of the variance, which reveals it.
    """
    total = records.num_shots
    calibrated = [(batch, batch.calibration) for batch in records._batches if batch.calibration]
    if not calibrated:
        return stds**2 * total
    doubled = Records(replace(batch, calibration=_doubled(own)) for batch, own in calibrated)
    from_readout = np.clip(2 * (stds**2 - estimate(doubled, observables).stds ** 2), 0, stds**2)
    shots = 1 / sum((len(batch) / total) ** 2 / own.shots[0] for batch, own in calibrated)
    return (stds**2 - from_readout) * total + from_readout * shots * DATA_PER_CALIBRATION_SHOT


def _doubled(calibration: Calibration) -> Calibration:
    pairs = zip(calibration.words, calibration.shots, strict=True)
    return Calibration.from_bits(*(np.tile(unpack(words, 0, shots), 2).T for words, shots in pairs))
