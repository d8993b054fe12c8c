"""Which batches may be put together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._bits import unpack
from .batch import Batch


def check_merge(batches: Sequence[Batch]) -> None:
    for batch in batches[1:]:
        batches[0].settings.check_joins(batch.settings)
        batch.settings.check_joins(batches[0].settings)
    kinds = {type(batch.settings): batch.settings.what for batch in batches}
    if len(kinds) > 1:
        raise ValueError(
            f"Cannot merge records of {' with records of '.join(kinds.values())}. Estimate from "
            "each, and combine the results with derive. Or take all shots under one control."
        )
    if len({batch.totals is None for batch in batches}) > 1:
        raise ValueError(
            "Cannot merge records of totals with records of single qubits' bits. Estimate from "
            "each, or pass the `totals` of the resolved records to Records.from_totals."
        )
    _refuse_shots_twice(batches)
    _refuse_copies(batches)


def _refuse_shots_twice(batches: Sequence[Batch]) -> None:
    parts: dict[tuple[str, int], list[Array]] = defaultdict(list)
    for batch in batches:
        place = batch.place_in_source
        parts[batch.identity, place.out_of].append(place.positions)
    for positions in parts.values():
        if len(positions) == 1:
            continue
        repeated = np.count_nonzero(np.bincount(np.concatenate(positions)) > 1)
        if repeated:
            raise ValueError(
                f"The same shots appear twice in this merge ({repeated:,} of them), which would "
                "make the error bars too small. Merge each set of records once, and only "
                "selections that do not overlap."
            )


def _refuse_copies(batches: Sequence[Batch]) -> None:
    """Notice equal random shots, as from one seed used twice or one file imported twice."""
    seen: dict[tuple[int, int], Batch] = {}
    for batch in batches:
        outcomes = _outcomes(batch)
        twin = seen.setdefault((len(batch), hash(outcomes[:, :64].tobytes())), batch)
        if twin is not batch and np.array_equal(_outcomes(twin), outcomes) and _is_random(batch):
            raise ValueError(
                f"Two parts of this merge hold the same {len(batch):,} outcomes in the same order, "
                "which would make the error bars too small. Use a different seed for each "
                "run, and import each file once."
            )


def _outcomes(batch: Batch) -> Array:
    return batch.words if batch.totals is None else batch.totals[None]


def _is_random(batch: Batch) -> bool:
    """Sharp outcomes repeat for real.

    They do not change within a setting, and no state is sharp in very many settings.
    """
    head = min(len(batch), 4096)
    rows = unpack(batch.words, 0, head) if batch.totals is None else batch.totals[None, :head]
    changes = np.diff(rows).any(axis=0)
    is_same = np.diff(batch.setting_of[:head]) == 0
    return bool((changes & (is_same | (np.count_nonzero(~is_same) > 64))).sum() > 64)
