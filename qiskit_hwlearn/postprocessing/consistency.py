"""Whether shots that should agree do: across settings, across jobs, and across a label."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import Array, divided_or_zero, slices
from ..records.labels import has_no_value, joined_label, label_names
from .error_bars.clusters import over_clusters, runs_of
from .error_bars.repeated import over_repeated
from .error_bars.routes import BATCH_ENTRIES
from .error_bars.scatter import Route, Workload, row_dots
from .evaluation import Estimates, Evaluation
from .shots import SortedShots
from .sums.cells import ByRun

_FALSE_ALARM = 1e-6
_SUSPICIOUS = 1e-4  # the chance below which the full test, which visits every shot, is made
_MAX_SUSPECTS = 3
_LEAST_EXCESS = 1.5  # A χ² per degree of freedom below this hardly moves an error bar.
# A setting's own variance is steadied by this many shots' worth of the others'.
_PRIOR_SHOTS = 30
# So that the check costs little beside the estimate, it looks at this many observables at most.
_SCREENED = (8, 0.02)  # a number, or else a part of all
_MAX_BY_LABEL = 24
_MAX_LABEL_VALUES = 500
_LABEL_BINS = 12
_LEAST_SHOTS = 5  # With fewer in each setting, χ² is too rough to warn by.


def chi_squared(evaluation: Evaluation, owners: Array) -> tuple[Array, Array]:
    """Return χ² between settings and between jobs, and its degrees of freedom."""
    totals = np.zeros((2, len(owners)))
    for fit, outcomes in evaluation.by_stratum():
        shots = outcomes.shots
        if not shots.design.num_repeated:
            continue
        for rows in slices(len(owners), BATCH_ENTRIES // len(shots)):
            work = Workload(fit.select(owners[rows]), outcomes, len(owners[rows]), Route.BY_SHOT)
            if work.blocks:
                totals[:, rows] += _chi_squared(work)
    return totals[0], totals[1]


def _chi_squared(work: Workload) -> Array:
    shots = work.outcomes.shots
    counts, starts = shots.design.counts, shots.bounds[: shots.design.num_repeated]
    between = over_clusters(work, ByRun(shots, shots.bounds[:-1]))
    residuals, planned, free, _ = (column[:, : len(starts)] for column in between)
    counts, within = counts[: len(starts)], over_repeated(work).residuals
    variances, typical = _shot_noise(np.add.reduceat(within**2, starts, axis=1), planned, counts)

    # The fitted mean of a setting with much leverage has the noise of the others in it.
    freedom = divided_or_zero(free, planned)
    expected = freedom * variances + (1 - freedom) * np.maximum(variances, typical)
    of_settings = (freedom * divided_or_zero(residuals**2, expected)).sum(axis=1)

    jobs = runs_of(shots, shots.batch_of)
    count = np.searchsorted(jobs.settings_of, len(starts))
    settings, sizes = jobs.settings_of[:count], jobs.sizes[:count]
    sums = np.add.reduceat(within, jobs.starts[:count], axis=1)
    per_shot = (variances / (counts - 1))[:, settings]
    of_jobs = divided_or_zero(sums**2, sizes * per_shot).sum(axis=1)
    job_freedom = (planned > 0) @ (np.bincount(settings) - 1)
    return np.array([of_settings + of_jobs, freedom.sum(axis=1) + job_freedom])


def _shot_noise(shown: Array, planned: Array, counts: Array) -> tuple[Array, Array]:
    """The variance of each setting's sum, steadied by the others and never quite zero."""
    freedom = (counts - 1) * (planned > 0)
    # One imagined shot that scatters fully keeps a few shots that agree from giving zero.
    ratios = (divided_or_zero(shown, planned) * np.minimum(freedom, _PRIOR_SHOTS)).sum(axis=1) + 1
    typical = planned * (ratios / (np.minimum(freedom, _PRIOR_SHOTS).sum(axis=1) + 1))[:, None]
    trust = (counts - 1) / (counts - 1 + _PRIOR_SHOTS)
    return trust * (shown + planned * trust / counts) + (1 - trust) * typical, typical


def disagreement(evaluation: Evaluation, found: Estimates) -> str | None:
    """Describe the clearest disagreement between settings or jobs, if there is one."""
    if evaluation.space is not None or evaluation.shots.design.counts.max() < _LEAST_SHOTS:
        return None
    if not evaluation.has_clusters:
        return None
    owners = _suspects(evaluation, found)
    if not len(owners):
        return None
    squares, freedom = chi_squared(evaluation, owners)
    if (worst := _significant(squares / evaluation.twirl_allowance, freedom)) is None:
        return None
    return (
        f"Settings or jobs that measure the same thing disagree: for "
        f"{evaluation.table.name(owners[worst])}, χ² is {squares[worst] / freedom[worst]:.3g} per "
        "degree of freedom. The state may have drifted, or the rotations may be off, or readout "
        "errors may need correcting. The error bars show shot noise alone, and are too small. Pass "
        "errors='settings' to take them from this scatter, and see result.consistency."
    )


def _suspects(evaluation: Evaluation, found: Estimates) -> Array:
    """The observables whose scatter between settings exceeds their error bar the most clearly."""
    from scipy.special import chdtrc

    owners = _screened(len(evaluation.table))
    chances = np.ones(len(owners))
    for rows, clusters in evaluation.clusters("settings", owners):
        expected = clusters.compared_part * found.variances[owners[rows]]
        excess = divided_or_zero(row_dots(clusters.residuals, clusters.residuals), expected)
        freedom = np.maximum(clusters.freedom, 1)
        chances[rows] = np.where(excess > _LEAST_EXCESS, chdtrc(freedom, freedom * excess), 1)
    clearest = np.argsort(chances)[:_MAX_SUSPECTS]
    return owners[clearest[chances[clearest] < _SUSPICIOUS]]


def check_comparable(evaluation: Evaluation) -> None:
    """Refuse errors from the scatter between settings where there can be none."""
    if evaluation.space is not None or not evaluation.has_clusters:
        return
    owners = np.flatnonzero(evaluation.table.varying())
    for rows, clusters in evaluation.clusters("settings", owners):
        is_alone = clusters.planned.any(axis=1) & ~clusters.compared.any(axis=1)
        if is_alone.any():
            raise ValueError(
                f"errors='settings' needs settings or jobs to compare, and each that measures "
                f"{evaluation.table.name(owners[rows][is_alone.argmax()])} here is the only one to "
                "tell its part. Merge several runs, measure more axes, or leave out errors."
            )


def label_dependence(evaluation: Evaluation) -> str | None:
    """Name a label across whose values the pooled shots differ, if there is one."""
    batches = evaluation.records._batches
    labels = {name: _label_groups(joined_label(batches, name)) for name in label_names(batches)}
    labels = {name: groups for name, groups in labels.items() if groups.any()}
    if not labels:
        return None
    if evaluation.space is not None:
        evaluation = replace(evaluation, kernel="fitted")
    owners = _screened(len(evaluation.table))[:_MAX_BY_LABEL]
    residuals = evaluation.residuals(owners)
    expected = _expected_squares(residuals, evaluation.shots)
    for name, groups in labels.items():
        sums, own, usual = (
            np.array([np.bincount(groups, row) for row in rows])
            for rows in (residuals, residuals**2, expected)
        )
        squares = divided_or_zero(sums**2, np.maximum(own, usual)).sum(axis=1)
        freedom = np.maximum((usual > 0).sum(axis=1) - 1, 0)
        if (worst := _significant(squares / evaluation.twirl_allowance, freedom)) is not None:
            return (
                f"These shots differ beyond chance across the values of the label {name!r}: for "
                f"{evaluation.table.name(owners[worst])}, χ² is "
                f"{squares[worst] / freedom[worst]:.3g} per degree of freedom. They are pooled as "
                f"if of one state. For a scan use records.split({name!r}), and to post-select use "
                "records.select."
            )
    return None


def _expected_squares(residuals: Array, shots: SortedShots) -> Array:
    """The mean square in each shot's setting, which a small group may be too small to show."""
    cell_of = np.empty(len(shots), dtype=np.intp)
    cell_of[shots.positions] = np.minimum(shots.setting_of, shots.design.num_repeated)
    sizes = np.bincount(cell_of)
    return np.array([(np.bincount(cell_of, row**2) / sizes)[cell_of] for row in residuals])


def _label_groups(values: Array) -> Array:
    """Number the values. Very many numbers, such as time stamps, are put into a few bins."""
    is_absent = has_no_value(values)
    distinct, groups = np.unique(np.ma.getdata(values), return_inverse=True)
    if len(distinct) > min(_MAX_LABEL_VALUES, max(len(values) // 10, _LABEL_BINS)):
        groups = groups * _LABEL_BINS // len(distinct)
    return np.unique(np.where(is_absent, -1, groups), return_inverse=True)[1]


def _screened(size: int) -> Array:
    """Spread by the golden ratio, which keeps clear of any period in a list of lattice terms."""
    count = max(_SCREENED[0], int(_SCREENED[1] * size))
    if size <= count:
        return np.arange(size)
    return np.array(list(dict.fromkeys((np.arange(count) * 0.6180339887 % 1 * size).astype(int))))


def _significant(squares: Array, freedom: Array) -> int | None:
    """The observable whose χ² is least likely, if it is too large for chance and for comfort."""
    from scipy.special import chdtrc

    is_large = (freedom > 0.5) & (squares > _LEAST_EXCESS * freedom)
    chances = np.where(is_large, chdtrc(np.maximum(freedom, 1), squares), 1.0)
    return int(chances.argmin()) if chances.min() < _FALSE_ALARM else None
