"""What drawing only some of a target's stabilizers adds to the variance of its fidelity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..._hashing import text_hash
from ...observables.stabilizers import SAMPLED_STABILIZERS
from ...observables.table import Observables
from ..uncertainty.estimates import Estimates
from .evaluation import Evaluation


def with_sampling_error(found: Estimates, evaluation: Evaluation, asked: Observables) -> Estimates:
    """One target has the same sample, and so the same error, in every result."""
    if not asked.sampled:
        return found
    owners = np.array(sorted(asked.sampled))
    names = np.array([text_hash(key.hex()) for key in asked.select(owners).fingerprints])
    variances = sampling_variances(evaluation, asked, found.values)
    return found.with_errors(names, np.sqrt(variances[owners]), owners)


def sampling_variances(evaluation: Evaluation, asked: Observables, fidelities: Array) -> Array:
    """Var ⟨S⟩ / M for M stabilizers S, and 0 for observables that are not sampled.

    Var ⟨S⟩ is the scatter of their estimates beyond shot noise. It is also Σ p², over the chances
    p of the nontrivial error syndromes, and so at most (1 − F)².
    """
    variances = np.zeros(len(asked))
    for owner in asked.sampled:
        strings = _one_by_one(asked.select([owner]))
        found = replace(evaluation, table=strings, kernel="fitted").estimates()
        scatter = found.values.var(ddof=1) - found.variances.of_shots.mean()
        variances[owner] = np.clip(scatter, 0, (1 - fidelities[owner]) ** 2) / SAMPLED_STABILIZERS
    return variances


def _one_by_one(table: Observables) -> Observables:
    starts = np.cumsum([0, *map(len, table.strings)])
    batches = [
        replace(batch, owners=start + np.arange(len(batch)), coeffs=np.sign(batch.coeffs))
        for start, batch in zip(starts, table.strings, strict=False)
    ]
    return Observables.from_strings(table.num_qubits, (int(starts[-1]),), batches)
