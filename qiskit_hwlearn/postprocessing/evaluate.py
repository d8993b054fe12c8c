"""From shots and weights to estimates that know their noise."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._arrays import Array, sparse_from
from .._hashing import hashed
from ..model.block import Block
from ..model.features import NO_QUBIT, Slopes
from ..model.fit import fit
from ..model.products import Products
from ..model.weights import Fit
from ..records.calibration import Calibration, ReadoutErrors
from .error_bars import Evaluation
from .estimates import Estimates
from .few_shots import Sampling, Scatter
from .shots import Shots
from .sources import Known


def evaluate(shots: Shots, found: Fit, evaluation: Evaluation | None = None) -> Estimates:
    """Take the sums, and the error bars.

    Args:
        evaluation: That of these shots and weights, if some of its work has been done already.
    """
    evaluation = evaluation or Evaluation.of(shots, found)
    values = found.constants.copy()
    scatters = []
    slopes: list[tuple[int, Slopes]] = []
    for owners, part in evaluation.parts(evaluation.least_width):
        values[owners] += part.values()  # Step 3: sums
        scatters.append((owners, part.error_bars()))  # Step 4: the error bar
        slopes += [(pool, own._replace(owners=owners[own.owners])) for pool, own in _slopes(part)]
    evaluation.scatter = Scatter.added_up(len(found), scatters)
    evaluation.release()
    estimates = Estimates.of(values, evaluation, found.bias_bounds())
    return estimates.plus(_calibration_noise(shots, slopes, len(found))) if slopes else estimates


def _slopes(evaluation: Evaluation) -> Iterator[tuple[int, Slopes]]:
    shots = evaluation.shots
    if not shots.are_corrected:
        return
    for summed in evaluation.summed():
        yield from summed.slopes(shots)
    if shots.importance is None:
        return
    # To raise the importance of a shot moves an estimate by that shot's influence.
    totals: dict[int, Array] = {}
    for window, influences in evaluation.windows():
        for run in shots.runs(np.array([0, len(shots)]), shots.num_qubits, window):
            if run.importance is not None:
                own = influences[:, run.shots.start - window.start : run.shots.stop - window.start]
                part = own @ run.importance_slopes().swapaxes(1, 2)
                totals[run.pool] = totals.get(run.pool, 0) + part
    owners = np.arange(evaluation.size)
    for pool, by_rates in totals.items():
        qubits = np.flatnonzero(shots.readouts[pool].is_counted)
        yield pool, Slopes(owners, np.tile(qubits, (len(owners), 1)), by_rates, 0.0 * owners)


def _calibration_noise(shots: Shots, slopes: list[tuple[int, Slopes]], size: int) -> Estimates:
    """A calibration is itself an estimate, and the derivatives carry its errors over."""
    by_pool = defaultdict(list)
    for pool, own in slopes:
        by_pool[pool].append(own)
    measured = []
    entries = []
    start = 0
    for pool, of_terms in by_pool.items():
        of_pool = _of_parities if shots.readouts[pool].is_twirled else _of_rates
        found, derivatives = of_pool(shots, pool, of_terms)
        measured.append(found)
        entries += [(owners, start + places, values) for owners, places, values in derivatives]
        start += len(found)
    return Estimates.joined(measured).mapped(sparse_from(entries, (size, start)), np.zeros(size))


_Derivatives: TypeAlias = list[tuple[Array, Array, Array]]  # owners, places and values


def _of_rates(shots: Shots, pool: int, slopes: list[Slopes]) -> tuple[Estimates, _Derivatives]:
    """P(1|0) of all qubits, and then P(0|1)."""
    calibration = shots.readouts[pool].calibration
    assert calibration is not None
    derivatives = []
    for owners, supports, by_rates, _ in slopes:
        terms, places = np.nonzero(supports != NO_QUBIT)
        for prepared, own in enumerate(by_rates):
            columns = prepared * shots.num_qubits + supports[terms, places]
            derivatives.append((owners[terms], columns, own[terms, places]))
    bounds = np.repeat([0, _missed_by_a_pulse(shots, calibration)], shots.num_qubits)
    return _rates(calibration).changed(bias_bounds=bounds), derivatives


def _of_parities(shots: Shots, pool: int, slopes: list[Slopes]) -> tuple[Estimates, _Derivatives]:
    """The mean λ of the flips of each qubit, and then of each parity that is corrected whole."""
    readout = shots.readouts[pool]
    lists = [np.arange(shots.num_qubits)[:, None]]
    derivatives = []
    for owners, supports, by_rates, by_crosstalk in slopes:
        terms, places = np.nonzero(supports != NO_QUBIT)
        # Both rates are (1 − λ) / 2.
        by_scale = -by_rates.sum(axis=0)[terms, places] / 2
        derivatives.append((owners[terms], supports[terms, places], by_scale))
        if by_crosstalk.any():
            columns = sum(map(len, lists)) + np.arange(len(owners))
            derivatives.append((owners, columns, -by_crosstalk / readout.scales(supports)))
            lists.append(readout.corrected_part(supports))
    flips = shots.of_calibration(pool)
    starts = np.cumsum([0, *map(len, lists)])
    blocks = [
        Block(start + np.arange(len(own)), Products(own), targets=(np.ones((len(own), 1)),))
        for start, own in zip(starts, lists, strict=False)
    ]
    found = fit(blocks, flips.design, np.zeros(starts[-1]))
    assert readout.calibration is not None
    weights = np.concatenate([(own != NO_QUBIT).sum(axis=1) for own in lists])
    found = replace(found, biases=weights * _missed_by_a_pulse(shots, readout.calibration))
    evaluation = replace(Evaluation.of(flips, found), is_calibration=True)
    return evaluate(flips, found, evaluation), derivatives


def _rates(calibration: ReadoutErrors) -> Estimates:
    taken = calibration.as_taken
    size = len(taken.errors)
    order = calibration.rows_as_taken(np.arange(size))
    root = taken.root[np.concatenate([order, size + order])]
    seen = Known(
        hashed(hash(taken) % 2**64, 0, np.arange(root.shape[1])), root, is_calibration=True
    )
    rates = Estimates.of(calibration.errors.T.ravel(), seen)
    if not isinstance(calibration, Calibration):
        return rates
    # A rare error may not have come up yet.
    reads = np.maximum(calibration.reads.T.ravel(), 1)
    sampling = Sampling.of(1 / (4 * reads), reads - 1, 1 / reads)
    added = Scatter(calibration.variances.T.ravel(), sampling).addition
    names = hashed(hash(taken) % 2**64, [[1], [2]], order).ravel()
    return rates.with_errors(names, np.sqrt(added))


def _missed_by_a_pulse(shots: Shots, calibration: ReadoutErrors) -> float:
    """A calibration prepares its ones by a π pulse, and blames the readout for its error."""
    error = shots.settings.largest_amplitude_error() * isinstance(calibration, Calibration)
    return float(np.sin(np.pi * error / 2) ** 2)
