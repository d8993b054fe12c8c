"""Patch features of many states, measured or simulated, computed in parallel by joblib."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from .._arrays import Array, slices
from .._checks import import_extra, one_of, whole_number
from ..analyses.patches import patch_features, read_patches
from ..plans.random import random_plan
from ..records.records import Records
from .stabilizers import pauli_values, stim_program


def measured_features(
    records: Iterable[Records],
    patches: Iterable[Iterable[int]],
    *,
    kernel: str | None = None,
    n_jobs: int | None = None,
) -> Array:
    """Apply :func:`~qiskit_hwlearn.patch_features` to the records of many states.

    A feature estimates tr(ρ B_S) by the mean of the kernel of B_S over the shots. The paper's
    Appendix G.2 does so with the shadow kernel.

    Args:
        records: One :class:`~qiskit_hwlearn.Records` for each state.
        patches: The patches, the same for all states.
        kernel: ``"fitted"``, the default, or ``"shadow"``.
        n_jobs: The number of workers, or -1 for all cores. By default ``joblib.parallel_config``
            decides, which can also send the work to a Dask cluster.

    Returns:
        Shape (states, patches, features), in the order of
        :func:`~qiskit_hwlearn.patch_feature_labels`.
    """
    states = _states(records, Records, "records")
    qubits = read_patches(patches, states[0].num_qubits)
    features = _in_parallel(patch_features, [(s, qubits) for s in states], kernel, n_jobs)
    for number, state in enumerate(features):
        if state.shape != features[0].shape:
            raise ValueError(
                f"State 0 has {features[0].shape[1]} features on a patch and state {number} has "
                f"{state.shape[1]}, because only one of them was measured along global X, Y and "
                "Z alone. Measure all states under the same control."
            )
    return np.stack(features)


def simulated_features(
    circuits: Iterable[QuantumCircuit],
    patches: Iterable[Iterable[int]],
    *,
    settings: int = 1000,
    kernel: str | None = None,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
) -> Array:
    """Simulate the patch features of stabilizer states that are too large to sample whole.

    A rotation about an arbitrary axis is not a Clifford gate, so each patch is sampled on its own,
    from its exact reduced state. The features of one patch have the distribution that real records
    would give. The correlations of shot noise between patches are left out, also where they share
    qubits.

    A feature estimates tr(ρ B_S) by the mean of the kernel of B_S over the shots. The paper's
    Appendix G.2 does so with the shadow kernel.

    Args:
        circuits: One Clifford circuit for each state.
        patches: The patches, the same for all states.
        settings: The number of random global axes, of one shot each. Every state draws its own.
        kernel: ``"fitted"``, the default, or ``"shadow"``.
        seed: Fixes the result, however the work is shared out.
        n_jobs: The number of workers, or -1 for all cores. By default ``joblib.parallel_config``
            decides, which can also send the work to a Dask cluster.

    Returns:
        Shape (states, patches, features).

    Example:
        >>> from qiskit_hwlearn.applications import toric_code_circuit, toric_patches
        >>> simulated_features([toric_code_circuit(3)], toric_patches(3), seed=1).shape
        (1, 12, 38)
    """
    settings = whole_number(settings, "settings")
    states = _states(circuits, QuantumCircuit, "circuits")
    qubits = read_patches(patches, states[0].num_qubits)
    streams = np.random.default_rng(seed).spawn(len(states))
    tasks = (
        (stim_program(state), qubits, settings, stream)
        for state, stream in zip(states, streams, strict=True)
    )
    return np.stack(_in_parallel(_simulate, tasks, kernel, n_jobs))


def _simulate(
    program: str, patches: Array, settings: int, rng: np.random.Generator, *, kernel: str | None
) -> Array:
    # The patches lie side by side in records of their own, which share the axes.
    plan = random_plan(patches.size, settings=settings, seed=rng)
    axes = np.repeat(plan.axes[:, 0], plan.shots, axis=0)
    bits = _sample(pauli_values(program, patches), patches.shape[1], axes, rng)
    side_by_side = np.arange(patches.size).reshape(patches.shape)
    return patch_features(Records.from_bits(plan, bits), side_by_side, kernel=kernel)


def _sample(values: Array, size: int, axes: Array, rng: np.random.Generator) -> Array:
    """Measure every patch once along each axis, given its Pauli expectations."""
    outcomes = np.empty((len(axes), len(values)), dtype=np.uint8)
    for rows in slices(len(axes), 2**20 // (2**size * max(4**size, len(values)))):
        # The Pauli coefficients of one qubit's two projectors, (1 ± n·σ) / 2.
        vectors = np.insert(axes[rows], 0, 1, axis=1)
        single = np.stack([vectors, vectors * [1, -1, -1, -1]], axis=1) / 2
        joint = single
        for width in range(2, size + 1):
            joint = np.einsum("sbp,scq->sbcpq", single, joint).reshape(-1, 2**width, 4**width)
        at_most = np.tensordot(joint.cumsum(axis=1)[:, :-1], values, (2, 1))
        outcomes[rows] = (at_most <= rng.random((len(single), 1, len(values)))).sum(axis=1)
    bits = np.unpackbits(outcomes[..., None], axis=-1, count=size, bitorder="little")
    return bits.reshape(len(axes), -1)


def _states(given: Any, kind: type, name: str) -> list[Any]:
    if isinstance(given, kind) or not isinstance(given, Iterable):
        raise TypeError(
            f"{name} must be a list with one {kind.__name__} for each state, got a single "
            f"{type(given).__name__}."
        )
    states = list(given)
    if not states:
        raise ValueError(f"The list of {name} is empty. Give at least one state.")
    for number, state in enumerate(states):
        if not isinstance(state, kind):
            raise TypeError(f"{name}[{number}] must be a {kind.__name__}, got {state!r:.80}.")
        if states[number].num_qubits != states[0].num_qubits:
            raise ValueError(
                f"State 0 has {states[0].num_qubits} qubits and state {number} has "
                f"{states[number].num_qubits}, so their patches differ. Give states of one system."
            )
    return states


def _in_parallel(
    function: Callable[..., Array],
    tasks: Iterable[tuple[Any, ...]],
    kernel: str | None,
    n_jobs: int | None,
) -> list[Array]:
    one_of(kernel, "kernel", (None, "fitted", "shadow"))
    joblib = import_extra("joblib", "phases")
    calls = (joblib.delayed(function)(*task, kernel=kernel) for task in tasks)
    return joblib.Parallel(n_jobs=n_jobs)(calls)
