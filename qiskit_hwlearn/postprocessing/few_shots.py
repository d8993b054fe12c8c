"""The few-shot rule: what to add to a variance that rests on few samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, divided_or_zero, largest_by_owner

# If n outcomes ±1 all agree, 1.96 √8 / n is 5.5 / n. The exact 95% limit is 6 / n.
IMAGINED_SHOTS = 8


class Sampling(NamedTuple):
    """What is known of some estimates' noise besides their scatter."""

    mixed: Array  # the variance if the outcomes were random
    freedom: Array  # the degrees of freedom of the scatter
    flip_shift: Array  # how far one flipped bit moves the estimate
    shot_range: Array  # how far one shot can move it
    unseen: Array  # a variance that the scatter cannot show, as of settings that were not drawn

    @classmethod
    def of(
        cls,
        mixed: Array,
        freedom: Array | float,
        flip_shift: Array | float,
        shot_range: Array | float = 0.0,
    ) -> Sampling:
        nothing = np.zeros(len(mixed))
        return cls(mixed, nothing + freedom, nothing + flip_shift, nothing + shot_range, nothing)

    def scaled(self, factors: Array) -> Sampling:
        sizes = np.abs(factors)
        mixed, freedom, flip_shift, shot_range, unseen = self
        return Sampling(
            sizes**2 * mixed, freedom, sizes * flip_shift, sizes * shot_range, sizes**2 * unseen
        )

    def take(self, rows: Array) -> Sampling:
        return Sampling(*(column[rows] for column in self))


class Scatter(NamedTuple):
    seen: Array  # the sum of the squared influences
    sampling: Sampling

    @classmethod
    def without_round_off(cls, seen: Array, sampling: Sampling) -> Scatter:
        return cls(np.where(np.abs(seen) > 1e-24 * sampling.mixed, seen, 0), sampling)

    @classmethod
    def added_up(cls, size: int, parts: Sequence[tuple[Array, Scatter]]) -> Scatter:
        """Add parts from different shots, each given with the estimates to which it belongs."""
        owners = np.concatenate([np.zeros(0, dtype=np.intp), *(rows for rows, _ in parts)])
        columns = [np.zeros((6, 0)), *(np.array([part.seen, *part.sampling]) for _, part in parts)]
        seen, mixed, freedom, flip_shift, shot_range, unseen = np.hstack(columns)
        sampling = Sampling(
            np.bincount(owners, mixed, size),
            satterthwaite(size, owners, np.maximum(seen, mixed), freedom),
            largest_by_owner(size, owners, flip_shift),
            largest_by_owner(size, owners, shot_range),
            np.bincount(owners, unseen, size),
        )
        return cls(np.bincount(owners, seen, size), sampling)

    def multiples(self, rows: Array, factors: Array) -> Scatter:
        return Scatter(factors**2 * self.seen[rows], self.sampling.take(rows).scaled(factors))

    def for_clusters(self, freedom: Array | float) -> Sampling:
        """What to expect of groups of these shots, such as twirls: the shots' own variance."""
        return Sampling.of(self.seen, freedom, np.sqrt(self.seen))._replace(unseen=self.addition)

    @property
    def addition(self) -> Array:
        """Return what the rule adds to the variance s² that was seen. With σ₀² the mixed one,

            min[ α (σ₀² − s²),  α κ s² + κ J² / 4 ],    α = κ / (κ + ν),    if s² is below σ₀².

        The first term imagines κ more shots with random outcomes. The second keeps that from
        swamping a narrow distribution: it imagines the scatter κ times larger, and two shots with
        a flipped bit, each of which moves the estimate by J. Until some s² / J² shots have shown
        what a deviation looks like, those two may be off by the whole range R of a shot, which adds
        α ν (R² − J²) exp(−s² / J²) / 4. What s² has beyond random outcomes gets Student's factor.
        """
        mixed, freedom, flip_shift, shot_range, unseen = self.sampling
        seen = np.maximum(self.seen, 0)
        freedom = np.maximum(freedom, 1)
        share = IMAGINED_SHOTS / (IMAGINED_SHOTS + freedom)
        of_random_shots = share * np.maximum(mixed - seen, 0)
        of_near_shots = IMAGINED_SHOTS * (share * seen + flip_shift**2 / 4)
        of_far_shots = share * freedom * np.maximum(shot_range**2 - flip_shift**2, 0) / 4
        of_far_shots *= np.exp(-divided_or_zero(seen, flip_shift**2))
        excess = np.maximum(seen - mixed * (1 + 1 / freedom), 0)
        return (
            np.minimum(of_random_shots, of_near_shots)
            + of_far_shots
            + _student(excess, freedom)
            + unseen
        )


def satterthwaite(size: int, owners: Array, variances: Array, freedom: Array | float) -> Array:
    """The degrees of freedom of sums of variances v: (Σ v)² / Σ (v² / ν)."""
    shares = divided_or_zero(variances, np.bincount(owners, variances, size)[owners])
    noise = np.bincount(owners, shares**2 / np.maximum(freedom, 1), size)
    return divided_or_zero(np.ones(size), noise)


def _student(variances: Array, freedom: Array) -> Array:
    """What must be added so that 1.96 errors reach Student's 95% quantile."""
    rows = np.flatnonzero(variances)
    if not len(rows):
        return variances
    from scipy.special import ndtri, stdtrit

    added = np.zeros(len(variances))
    added[rows] = variances[rows] * ((stdtrit(freedom[rows], 0.975) / ndtri(0.975)) ** 2 - 1)
    return added
