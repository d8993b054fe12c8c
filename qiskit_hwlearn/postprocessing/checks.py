"""Whether the data bear out what an error bar assumes: one state, and settings as stated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, divided_or_zero, group_by
from .._checks import MIN_SIGNIFICANCE
from .._warn import warn
from ..model.products import Combinations
from ..model.weights import Fit
from .error_bars import Evaluation
from .estimates import Estimates
from .evaluate import evaluate
from .shots import Shots, Unit

_FALSE_ALARM = 1e-7  # far below what is aimed at, as few shots give χ² a long tail
_TWIRL_DISPERSION = 3.0  # by which twirling may raise a variance above shot noise, with no alarm
_LEAST_EXCESS = 1.5  # A χ² per degree of freedom below this hardly moves an error bar.
_PRIOR_SHOTS = 30  # A setting's own variance is steadied by this many shots' worth of the others'.
_SCREENED = 8  # So that the check costs little beside the estimate, it tries so many observables.
_LEAST_SPARE = 0.75  # one less the mean leverage of the settings
_LEAST_SHOTS = 5  # With fewer in each setting, χ² is too rough to go by.


class Residuals:
    """What the fit leaves of each shot, and how large that should be by shot noise alone."""

    def __init__(self, evaluation: Evaluation) -> None:
        shots = self._shots = evaluation.shots
        counts = shots.design.counts
        bounds = shots.bounds()
        is_repeated = counts > 1
        self._influences = evaluation.by_shot
        squares = np.add.reduceat(self._influences**2, bounds[:-1], axis=1)
        # These have a column for each setting.
        self._shifts = np.zeros_like(squares)
        self._leverage = np.zeros_like(squares)
        self._variances = np.broadcast_to(_mean_of(squares, ~is_repeated), squares.shape)
        if not is_repeated.any():
            return
        misfits, planned, free, _ = evaluation.over_clusters(bounds)
        sums = np.add.reduceat(self._influences, bounds[:-1], axis=1)
        if any(
            weights.is_pooled for weights in evaluation.weights
        ):  # These are about the pool's mean.
            squares = (squares - sums**2 / counts) * counts / np.maximum(counts - 1, 1)
        own, typical = _steadied(squares, planned * is_repeated, counts)
        spare = divided_or_zero(free, planned) * _are_comparable(evaluation, free, planned)[:, None]
        # The fitted mean of a setting with much leverage has the noise of the others in it, where
        # terms need not cancel as they do here. Erring on the large side avoids false alarms.
        expected = spare * own + (1 - spare) * np.maximum(own, np.maximum(typical, planned))
        misfits = misfits * np.sqrt(spare * divided_or_zero(own, expected))
        self._shifts = is_repeated * (misfits - sums) / counts
        self._leverage = is_repeated * (1 - spare) / counts
        self._variances = np.where(is_repeated, own / counts, self._variances)

    def chi_squared(self, label: str | None = None) -> tuple[Array, Array]:
        """χ² = Σ (Σ r)² / Var over the values of a label, or over each job of each setting.

        Also return its degrees of freedom.
        """
        shots = self._shots
        if label is None:
            is_first = np.append(True, shots.job_of[1:] != shots.job_of[:-1])
            is_first[shots.bounds()[:-1]] = True
            first = np.flatnonzero(is_first)
            sizes = np.diff(first, append=len(shots))
            sums = np.add.reduceat(self._influences, first, axis=1)
            group_of = np.arange(len(first))
        else:
            first, cell_of = group_by([shots.setting_of, shots.labels[label]])
            sizes = np.bincount(cell_of)
            sums = _by_group(self._influences, cell_of)
            group_of = shots.labels[label][first]
        settings = shots.bounds().searchsorted(first, side="right") - 1
        variances = sizes * self._variances[:, settings]
        if label is None:  # A lone shot cannot show its own noise.
            variances = variances * (shots.design.counts[settings] > 1)
        pulled = _by_group(variances * sizes * self._leverage[:, settings], group_of)
        variances = _by_group(variances, group_of)
        residuals = _by_group(sums + sizes * self._shifts[:, settings], group_of)
        freedom = divided_or_zero(variances - pulled, variances)
        return divided_or_zero(residuals**2, variances).sum(axis=1), freedom.sum(axis=1)


def _by_group(rows: Array, group_of: Array) -> Array:
    return np.array([np.bincount(group_of, row) for row in rows])


def _mean_of(values: Array, is_used: Array) -> Array:
    return (values @ is_used)[:, None] / max(is_used.sum(), 1)


def _steadied(shown: Array, planned: Array, counts: Array) -> tuple[Array, Array]:
    """The variance of each setting's sum, steadied by the others and never quite zero."""
    # Settings with few shots are often the noisiest, so all count alike. One imagined setting that
    # scatters fully keeps a few shots that agree from giving zero.
    ratios = (divided_or_zero(shown, planned).sum(axis=1) + 1) / ((planned > 0).sum(axis=1) + 1)
    typical = planned * ratios[:, None]
    trust = (counts - 1) / (counts - 1 + _PRIOR_SHOTS)
    return trust * (np.maximum(shown, 0) + planned * trust / counts) + (
        1 - trust
    ) * typical, typical


def _are_comparable(evaluation: Evaluation, free: Array, planned: Array) -> Array:
    """Settings can be compared for large terms that nearly cancel only if many are spare.

    They do not cancel in the noise that a fitted mean takes from other settings, which swamps χ².
    """
    cancels = np.zeros(evaluation.size, dtype=bool)
    for own in evaluation.weights:
        cancels[own.owners] |= own.is_joint and own.features.are_of_a_projector
        cancels[own.owners] |= isinstance(own.features, Combinations)
    return ~cancels | (free.sum(axis=1) >= _LEAST_SPARE * planned.sum(axis=1))


def consistency(shots: Shots, found: Fit) -> Array:
    """χ² across settings and jobs for each estimate, and its degrees of freedom."""
    totals = np.zeros((2, len(found)))
    if len(shots.design) < len(shots):
        for owners, part in Evaluation.of(shots, found).parts(len(shots)):
            totals[:, owners] = Residuals(part).chi_squared()
        totals[0] /= _dispersion(shots, found)
    return totals


class Disagreement(NamedTuple):
    unit: Unit | str  # between which
    owner: int
    excess: float  # χ² per degree of freedom

    def describe(self, name: str) -> str:
        if isinstance(self.unit, str):
            return (
                f"These shots differ beyond chance across the values of the label {self.unit!r}: "
                f"for {name}, χ² is {self.excess:.3g} per degree of freedom. For a scan pass "
                f"by={self.unit!r} or use records.split({self.unit!r})."
            )
        return (
            f"Settings or jobs that measure the same thing disagree: for {name}, χ² is "
            f"{self.excess:.3g} per degree of freedom. The state may have drifted, or the "
            "rotations may be off, or readout errors may need correcting."
        )


def find_disagreement(evaluation: Evaluation) -> Disagreement | None:
    """Try some of the estimates. A scan explains why settings disagree, so labels come first."""
    shots = evaluation.shots
    labels: list[str | None] = [*shots.labels]
    if shots.unit is Unit.SHOT and shots.design.counts.max() >= _LEAST_SHOTS:
        has_several = len(shots.design) > 1 or shots.job_of.any()
        labels += [None] * bool(has_several)
    if not labels or not evaluation.weights:
        return None
    from scipy.special import chdtrc

    owners = screened(evaluation.size)
    tried = evaluation.select(owners)
    residuals = Residuals(tried)
    for label in labels:
        squares, freedom = residuals.chi_squared(label)
        allowed = _TWIRL_DISPERSION if shots.are_twirled else 1.0
        if (squares > _LEAST_EXCESS * allowed * freedom).any():
            squares = squares / _dispersion(shots, Fit.of(tried.weights, len(owners)))
        is_large = (freedom > 0.5) & (squares > _LEAST_EXCESS * allowed * freedom)
        chances = np.where(is_large, chdtrc(np.maximum(freedom, 1), squares / allowed), 1.0)
        worst = chances.argmin()
        if chances[worst] < _FALSE_ALARM:
            return Disagreement(
                label or Unit.SETTING, owners[worst], squares[worst] / freedom[worst]
            )
    return None


def screened(size: int) -> Array:
    """Spread by the golden ratio, which keeps clear of any period in a list of lattice terms."""
    if size <= _SCREENED:
        return np.arange(size)
    return np.unique((np.arange(_SCREENED) * 0.6180339887 % 1 * size).astype(int))


def _dispersion(shots: Shots, found: Fit) -> Array:
    """By how much the noise of their own calibrations sets jobs further apart than their shots."""
    if len({readout.calibration for readout in shots.readouts}) < 2:
        return np.ones(len(found))
    variances = evaluate(shots, found).variances
    return 1 + divided_or_zero(variances.of_calibration, variances.total - variances.of_calibration)


def refuse_lone_settings(shots: Shots, found: Fit, name: Callable[[int], str]) -> None:
    """Errors cannot come from the scatter between settings where there can be none."""
    if shots.unit is not Unit.SETTING or shots.cluster_bounds is None:
        return
    for owners, part in Evaluation.of(shots, found).parts():
        clusters = part.over_clusters(shots.cluster_bounds)
        is_alone = clusters.planned.any(axis=1) & ~clusters.compared.any(axis=1)
        if is_alone.any():
            raise ValueError(
                "errors='settings' needs settings or jobs to compare, and each that measures "
                f"{name(owners[is_alone.argmax()])} here is the only one to tell its part. Merge "
                "several runs, measure more axes, or leave out errors."
            )


def probes(shots: Shots, found: Fit, owners: Array) -> Estimates | None:
    """Estimates that show the errors of the settings themselves, if those offer any."""
    some = Fit.of(found.select(owners), len(owners))
    differences = shots.settings.probes_of_errors(some, shots.design)
    if differences is None:
        return None
    if shots.have_losses:  # The further probes know nothing of losses.
        differences = replace(differences, weights=differences.select(np.arange(len(owners))))
    return evaluate(shots.with_unit(Unit.SHOT), differences)


def refuse_larger_errors(shots: Shots, found: Fit) -> None:
    """A bias bound rests on the stated error of the settings, so the data must not belie that."""
    is_one_mean = any(own.is_pooled and not own.features.where for own in found.weights)
    differences = probes(shots, found, screened(len(found) * (not is_one_mean)))
    if differences is None:
        return
    clear = np.abs(differences.values) - MIN_SIGNIFICANCE * differences.stds
    if (is_larger := clear > differences.bias_bounds).any():
        excess = divided_or_zero(np.abs(differences.values), differences.bias_bounds)[
            is_larger
        ].max()
        stated = shots.settings.largest_amplitude_error()
        raise ValueError(
            f"The halves of the paired pulses differ {excess:.2g} times more than "
            f"amplitude_error={stated:g} allows, so bias_bounds would be too small. State the true "
            f"error, as with records.with_amplitude_error({min(1.2 * excess * stated, 0.99):.2g}). "
            "Readout errors that are not corrected, or a drift between the halves, look the same."
        )


def warn_of_broken_numbers(shots: Shots) -> None:
    """The estimates hold for the state as it was, but the user may have a better one in reach."""
    promised = shots.settings.promised_numbers()
    if not promised:
        return
    is_broken = np.any([shots.ones(np.array(qubits)) != ones for qubits, ones in promised], axis=0)
    if broken := np.count_nonzero(is_broken & shots.are_whole(np.arange(shots.num_qubits))):
        calls = "".join(f".post_select({ones}, {qubits})" for qubits, ones in promised)
        # One digit, so that a loop does not give a new warning in every round.
        percent = float(f"{100 * broken / len(shots):.0e}")
        warn(
            f"About {percent:g}% of the shots do not have the stated numbers of electrons, which "
            "errors of gates or readout can change. They are counted like the others. To drop "
            f"them, estimate from run(...){calls}. If the state really has other numbers, plan for "
            "those."
        )
