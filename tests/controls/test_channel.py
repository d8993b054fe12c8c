from math import factorial, prod, sqrt

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy.integrate import lebedev_rule

import qiskit_hwlearn as hw
from tests.controls.examples import FINITE, example
from tests.reference import random_operator, unitary


def dense_channel(matrices, weights, operator):
    dense = operator.to_matrix()
    images = [v.conj().T @ np.diag(np.diag(v @ dense @ v.conj().T)) @ v for v in matrices]
    return np.average(images, axis=0, weights=weights)


@pytest.mark.parametrize("zone_of", [[0], [0, 0], [0, 0, 0, 0], [0, 1, 0], [0, 1]])
def test_haar_channel_against_integration(zone_of):
    points, weights = lebedev_rule(9)
    picks = np.indices((len(weights),) * (max(zone_of) + 1)).reshape(max(zone_of) + 1, -1).T
    matrices = [unitary(points.T[pick[zone_of]]) for pick in picks]
    control = hw.Zoned([np.flatnonzero(np.equal(zone_of, zone)) for zone in set(zone_of)])
    operator = random_operator(len(zone_of), 3)
    expected = dense_channel(matrices, weights[picks].prod(axis=1), operator)
    assert np.allclose(control.channel(operator).to_matrix(), expected)
    restored = control.inverse_channel(control.channel(operator))
    assert np.allclose(restored.to_matrix(), control.split(operator)[0].to_matrix())


@pytest.mark.parametrize("name", FINITE)
def test_finite_channels_against_the_sum(name):
    control, matrices = example(name, 3)
    operator = random_operator(3, 4)
    assert np.allclose(
        control.channel(operator).to_matrix(), dense_channel(matrices, None, operator)
    )
    visible = control.split(operator)[0]
    assert np.allclose(
        dense_channel(matrices, None, control.inverse_channel(visible)), visible.to_matrix()
    )


def closed_form(first, second):
    """The coefficient c(S, S′) of Van Kirk et al., appendix on global SU(2)."""
    ours, theirs = ([label.count(letter) for letter in "XYZ"] for label in (first, second))
    totals = np.add(ours, theirs).tolist()
    if any((a == "I") != (b == "I") for a, b in zip(first, second, strict=True)) or any(
        t % 2 for t in totals
    ):
        return 0
    k = sum(ours)
    middle = prod(factorial(total) / factorial(total // 2) for total in totals)
    last = factorial(k) * factorial(k + 1) / factorial(2 * k + 2)
    return 2 * middle * last / sqrt(prod(map(factorial, ours + theirs)))


def test_haar_channel_against_the_papers_closed_form():
    basis = hw.GlobalSU2().visible_basis(4)
    rows = np.array([item.to_matrix().ravel() for item in basis.values()])
    images = np.array([hw.GlobalSU2().channel(item).to_matrix().ravel() for item in basis.values()])
    assert np.allclose(rows.conj() @ images.T, [[closed_form(a, b) for b in basis] for a in basis])


def test_the_inverse_refuses_an_invisible_operator():
    with pytest.raises(hw.InvisibleObservableError):
        hw.GlobalSU2().inverse_channel(SparsePauliOp("XY"))
