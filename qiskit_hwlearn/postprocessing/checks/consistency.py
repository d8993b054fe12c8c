"""Whether settings, and jobs, that measure the same thing agree."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from ..._arrays import Array, divided_or_zero, row_dots, slices
from ..._warn import warn
from ...records.records import Records
from ..linear.by_shot import over_repeated
from ..linear.clusters import Clusters, over_clusters, runs_of
from ..linear.evaluation import Evaluation
from ..linear.terms import Terms
from ..shots import shots_of
from ..sums.cells import ByRun
from ..uncertainty.estimates import Estimates
from ..uncertainty.influences import BATCH_ENTRIES, Unit

_FALSE_ALARM = 1e-7  # far below what is aimed at, as few shots give χ² a long tail
_SUSPICIOUS = 1e-4  # the chance below which the full test, which visits every shot, is made
_MAX_SUSPECTS = 3
_TWIRL_DISPERSION = 3.0
_LEAST_EXCESS = 1.5  # A χ² per degree of freedom below this hardly moves an error bar.
# A setting's own variance is steadied by this many shots' worth of the others'.
_PRIOR_SHOTS = 30
# So that the check costs little beside the estimate, it looks at this many observables at most.
_SCREENED = (8, 0.02)  # a number, or else a part of all
_LEAST_SPARE = 0.75  # one less the mean leverage of the settings
_LEAST_SHOTS = 5  # With fewer in each setting, χ² is too rough to warn by.


def chi_squared(evaluation: Evaluation, owners: Array) -> tuple[Array, Array]:
    """Return χ² between settings and between jobs, and its degrees of freedom."""
    totals = np.zeros((2, len(owners)))
    for terms in evaluation.by_stratum():
        shots = terms.shots
        if not shots.design.num_repeated:
            continue
        for rows in slices(len(owners), BATCH_ENTRIES // len(shots)):
            work = terms.select(owners[rows])
            if work.blocks:
                totals[:, rows] += _chi_squared(work)
    return totals[0], totals[1]


def _chi_squared(work: Terms) -> Array:
    shots = work.shots
    counts = shots.design.counts
    starts = shots.bounds[: shots.design.num_repeated]
    between = over_clusters(work, ByRun(shots, shots.bounds[:-1]))
    residuals, planned, free, _ = (column[:, : len(starts)] for column in between)
    counts = counts[: len(starts)]
    within = over_repeated(work, write_out=True).influences
    variances, typical = _shot_noise(np.add.reduceat(within**2, starts, axis=1), planned, counts)

    # The fitted mean of a setting with much leverage has the noise of the others in it, where
    # terms need not cancel as they do here. Erring on the large side avoids false alarms.
    freedom = divided_or_zero(free, planned) * _are_comparable(work, free, planned)[:, None]
    of_others = np.maximum(variances, np.maximum(typical, planned))
    expected = freedom * variances + (1 - freedom) * of_others
    of_settings = (freedom * divided_or_zero(residuals**2, expected)).sum(axis=1)

    jobs = runs_of(shots, Unit.SETTING)
    count = np.searchsorted(jobs.settings_of, len(starts))
    settings = jobs.settings_of[:count]
    sizes = jobs.sizes[:count]
    sums = np.add.reduceat(within, jobs.starts[:count], axis=1)
    per_shot = (variances / (counts - 1))[:, settings]
    of_jobs = divided_or_zero(sums**2, sizes * per_shot).sum(axis=1)
    job_freedom = (planned > 0) @ (np.bincount(settings) - 1)
    return np.array([of_settings + of_jobs, freedom.sum(axis=1) + job_freedom])


def _are_comparable(work: Terms, free: Array, planned: Array) -> Array:
    """Settings can be compared for a projector only if there are many to spare.

    Its terms are large and nearly cancel. They do not in the noise that a fitted mean takes from
    other settings, which then swamps χ².
    """
    is_projector = np.zeros(work.size, dtype=bool)
    for block in work.blocks:
        is_projector[block.owners] |= block.features.are_of_a_projector
    return ~is_projector | (free.sum(axis=1) >= _LEAST_SPARE * planned.sum(axis=1))


def _shot_noise(shown: Array, planned: Array, counts: Array) -> tuple[Array, Array]:
    """The variance of each setting's sum, steadied by the others and never quite zero."""
    # Settings with few shots are often the noisiest, so all count alike. One imagined setting that
    # scatters fully keeps a few shots that agree from giving zero.
    ratios = (divided_or_zero(shown, planned).sum(axis=1) + 1) / ((planned > 0).sum(axis=1) + 1)
    typical = planned * ratios[:, None]
    trust = (counts - 1) / (counts - 1 + _PRIOR_SHOTS)
    return trust * (shown + planned * trust / counts) + (1 - trust) * typical, typical


def warn_of_disagreement(evaluation: Evaluation, found: Estimates) -> None:
    """Describe the clearest disagreement between settings or jobs, if there is one."""
    if not _has_clusters(evaluation) or evaluation.shots.design.counts.max() < _LEAST_SHOTS:
        return
    owners = _suspects(evaluation, found)
    if not len(owners):
        return
    squares, freedom = chi_squared(evaluation, owners)
    squares /= calibration_dispersion(evaluation, found)[owners]
    if (worst := significant(squares / twirl_dispersion(evaluation.records), freedom)) is None:
        return
    warn(
        f"Settings or jobs that measure the same thing disagree: for "
        f"{evaluation.table.name(owners[worst])}, χ² is {squares[worst] / freedom[worst]:.3g} per "
        "degree of freedom. The state may have drifted, or the rotations may be off, or readout "
        "errors may need correcting. The error bars show shot noise alone, and are too small. Pass "
        "errors='settings' to take them from this scatter, and see result.consistency."
    )


def _suspects(evaluation: Evaluation, found: Estimates) -> Array:
    """The observables whose scatter between settings exceeds their error bar the most clearly."""
    from scipy.special import chdtrc

    owners = screened(len(evaluation.table))
    chances = np.ones(len(owners))
    for rows, clusters in _by_job(evaluation, owners):
        expected = clusters.compared_part * found.variances.total[owners[rows]]
        excess = divided_or_zero(row_dots(clusters.influences, clusters.influences), expected)
        freedom = np.maximum(clusters.freedom, 1)
        chances[rows] = np.where(excess > _LEAST_EXCESS, chdtrc(freedom, freedom * excess), 1)
    clearest = np.argsort(chances)[:_MAX_SUSPECTS]
    return owners[clearest[chances[clearest] < _SUSPICIOUS]]


def check_comparable(evaluation: Evaluation) -> None:
    """Refuse errors from the scatter between settings where there can be none."""
    if evaluation.unit is not Unit.SETTING or not _has_clusters(evaluation):
        return
    owners = np.flatnonzero(evaluation.table.varying())
    for rows, clusters in _by_job(evaluation, owners):
        is_alone = clusters.planned.any(axis=1) & ~clusters.compared.any(axis=1)
        if is_alone.any():
            refuse_lone_settings(evaluation.table.name(owners[rows][is_alone.argmax()]))


def refuse_lone_settings(name: str) -> NoReturn:
    raise ValueError(
        f"errors='settings' needs settings or jobs to compare, and each that measures {name} here "
        "is the only one to tell its part. Merge several runs, measure more axes, or leave out "
        "errors."
    )


def _has_clusters(evaluation: Evaluation) -> bool:
    """The shadow kernel has its draws, and with one shot each, settings scatter as shots do."""
    return not evaluation.space and bool(
        evaluation.shots.design.num_repeated and evaluation.fit.blocks
    )


def _by_job(evaluation: Evaluation, owners: Array) -> Iterator[tuple[slice, Clusters]]:
    """Compare settings job by job, for a few of ``owners`` at a time."""
    strata = [(terms, runs_of(terms.shots, Unit.SETTING)) for terms in evaluation.by_stratum()]
    count = sum(len(runs.sizes) for _, runs in strata)
    for rows in slices(len(owners), BATCH_ENTRIES // (4 * count)):
        parts = [over_clusters(terms.select(owners[rows]), runs) for terms, runs in strata]
        yield rows, Clusters(*map(np.hstack, zip(*parts, strict=True)))


def twirl_dispersion(records: Records) -> float:
    """By how much twirling may raise a variance above shot noise, without cause for alarm."""
    return 1.0 if shots_of(records).units.twirl_of is None else _TWIRL_DISPERSION


def calibration_dispersion(evaluation: Evaluation, found: Estimates) -> Array:
    """By how much the noise of their own calibrations sets jobs further apart than their shots."""
    if evaluation.readout is None or len(evaluation.readout.calibrations) < 2:
        return np.ones(len(found))
    variances = found.variances
    return 1 + divided_or_zero(variances.of_calibration, variances.total - variances.of_calibration)


def screened(size: int) -> Array:
    """Spread by the golden ratio, which keeps clear of any period in a list of lattice terms."""
    count = max(_SCREENED[0], int(_SCREENED[1] * size))
    if size <= count:
        return np.arange(size)
    return np.array(list(dict.fromkeys((np.arange(count) * 0.6180339887 % 1 * size).astype(int))))


def significant(squares: Array, freedom: Array) -> int | None:
    """The observable whose χ² is least likely, if it is too large for chance and for comfort."""
    from scipy.special import chdtrc

    is_large = (freedom > 0.5) & (squares > _LEAST_EXCESS * freedom)
    chances = np.where(is_large, chdtrc(np.maximum(freedom, 1), squares), 1.0)
    return int(chances.argmin()) if chances.min() < _FALSE_ALARM else None
