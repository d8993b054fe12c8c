"""An array that carries its derivatives through NumPy, so that one call gives a whole Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._arrays import Array, identity, sparse
from ..model.weights import Sparse

LEAST_STEP = 1e-9  # relative to the value, against round-off
_MOST_ENTRIES = 2**25
_SLOPES: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda a, b: (1, 1),
    np.subtract: lambda a, b: (1, -1),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b**2),
    np.negative: lambda a: (-1,),
}
# These only move entries about, or put zeros in their place.
_MOVES = {
    *(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.broadcast_to, np.copy),
    *(np.transpose, np.swapaxes, np.moveaxis, np.roll, np.flip, np.take),
    *(np.diagonal, np.diag, np.triu, np.tril),
}


class Traced(NDArrayOperatorsMixin):
    """Whatever it cannot follow raises an error, as nothing else can reach its numbers.

    Args:
        jacobian: (entries, inputs). The inputs are real, and the entries may be complex.
        steps: The step in each input by which a slope is taken.
    """

    def __init__(self, numbers: Any, jacobian: Sparse, steps: Array, is_linear: bool) -> None:
        self._numbers = np.asarray(numbers)
        self._jacobian = jacobian
        self._steps = steps
        self._is_linear = is_linear
        self.shape = self._numbers.shape
        self.ndim = self._numbers.ndim
        self.size = self._numbers.size

    @classmethod
    def of(cls, inputs: Array, steps: Array) -> Traced:
        return cls(inputs, identity(len(inputs)), steps, True)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("Derivatives would be lost.")

    __bool__ = __array__

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Traced:
        return self._moved(lambda own: own[index])

    def __getattr__(self, name: str) -> Any:
        if name in ("real", "imag"):
            return self._changed(getattr(self._numbers, name), getattr(self._jacobian, name))
        if name == "T":
            return self._moved(np.transpose)
        if name in ("reshape", "transpose", "flatten"):  # They differ from the functions.
            return lambda *given: self._moved(lambda own: getattr(own, name)(*given))
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(getattr(np, name), self)

    def __array_function__(self, function: Any, _: Any, given: tuple, options: dict) -> Any:
        if function in _MOVES and given[0] is self:
            return self._moved(lambda own: function(own, *given[1:], **options))
        if function in (np.real, np.imag):
            return getattr(self, function.__name__)
        found = _FUNCTIONS.get(function)
        return NotImplemented if found is None else found(*given, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not options:
            return _matmul(*operands)
        if method != "__call__" or options or ufunc.signature:
            return NotImplemented
        numbers = [own._numbers if isinstance(own, Traced) else np.array(own) for own in operands]
        if np.broadcast(*numbers).size > _MOST_ENTRIES or any(map(np.ma.isMA, operands)):
            return NotImplemented
        values = ufunc(*numbers)
        if values.dtype.kind not in "fc":
            return NotImplemented
        traced = {place: own for place, own in enumerate(operands) if isinstance(own, Traced)}
        parts = (own._through(ufunc, numbers, place) for place, own in traced.items())
        is_scaled = len(traced) == 1 and ufunc in (np.multiply, np.negative, np.conjugate)
        is_linear = is_scaled or ufunc in (np.add, np.subtract)
        is_linear |= ufunc is np.divide and 1 not in traced
        is_linear &= all(own._is_linear for own in traced.values())
        return Traced(values, reduce(lambda a, b: a + b, parts), self._steps, is_linear)

    def _through(self, ufunc: np.ufunc, numbers: list[Array], place: int) -> Sparse:
        """What this operand adds to the Jacobian of an elementwise function."""
        shape = np.broadcast(*numbers).shape
        jacobian = self._moved(lambda own: np.broadcast_to(own, shape))._jacobian
        if ufunc is np.conjugate:
            return jacobian.conj()
        if ufunc in _SLOPES:
            return _scaled(jacobian, _SLOPES[ufunc](*numbers)[place], shape)
        steps = np.sqrt(abs(self._jacobian).power(2) @ self._steps**2).reshape(self.shape)
        steps = np.maximum(steps, LEAST_STEP * np.abs(self._numbers))

        def slopes(direction: complex) -> Array:
            above, below = (
                ufunc(*numbers[:place], self._numbers + shift, *numbers[place + 1 :])
                for shift in (direction * steps, -direction * steps)
            )
            return np.where(steps > 0, (above - below) / (2 * steps), 0)

        found = _scaled(jacobian.real, slopes(1), shape)
        if np.iscomplexobj(self._numbers):
            found = found + _scaled(jacobian.imag, slopes(1j), shape)
        return found

    def _moved(self, move: Callable[[Array], Array]) -> Traced:
        places = np.ravel(move(np.arange(1, self.size + 1).reshape(self.shape)))
        rows = np.flatnonzero(places)
        choice = sparse(rows, places[rows] - 1, 1.0, (len(places), self.size))
        return self._changed(move(self._numbers), choice @ self._jacobian)

    def _changed(self, numbers: Array, jacobian: Sparse) -> Traced:
        return Traced(numbers, jacobian, self._steps, self._is_linear)


def _scaled(jacobian: Sparse, slopes: Any, shape: tuple[int, ...]) -> Sparse:
    rows = np.arange(jacobian.shape[0])
    return sparse(rows, rows, np.broadcast_to(slopes, shape).ravel(), (len(rows),) * 2) @ jacobian


def _sum(array: Traced, axis: Any = None, *, keepdims: bool = False) -> Traced:
    totals = array._numbers.sum(axis, keepdims=True)
    total_of = np.broadcast_to(np.arange(totals.size).reshape(totals.shape), array.shape)
    adding = sparse(total_of.ravel(), np.arange(array.size), 1.0, (totals.size, array.size))
    return array._changed(array._numbers.sum(axis, keepdims=keepdims), adding @ array._jacobian)


def _mean(array: Traced, axis: Any = None, *, keepdims: bool = False) -> Traced:
    totals = _sum(array, axis, keepdims=keepdims)
    return totals / (array.size // totals.size)


def _trace(array: Traced, *given: Any, **options: Any) -> Traced:
    return _sum(array.diagonal(*given, **options), -1)


def _matmul(first: Any, second: Any) -> Traced:
    first, second = (own if isinstance(own, Traced) else np.asarray(own) for own in (first, second))
    if second.ndim == 1:
        return _sum(first * second, -1)
    return _sum(first[..., None] * (second if first.ndim == 1 else second[..., None, :, :]), -2)


def _einsum(recipe: str, *operands: Any) -> Traced:
    """Only with an arrow, no dots, and no letter twice in one operand."""
    given, wanted = recipe.replace(" ", "").split("->")
    letters = list(dict.fromkeys(wanted + given.replace(",", "")))
    spread = []
    for own, operand in zip(given.split(","), operands, strict=True):
        places = normalize_axis_tuple([letters.index(letter) for letter in own], len(letters))
        others = tuple(set(range(len(letters))) - set(places))
        spread.append(np.expand_dims(np.transpose(operand, np.argsort(places)), others))
    product: Any = reduce(np.multiply, spread)
    return _sum(product, tuple(range(len(wanted), len(letters))))


_FUNCTIONS: dict[Any, Callable[..., Traced]] = {
    np.sum: _sum,
    np.mean: _mean,
    np.trace: _trace,
    np.einsum: _einsum,
}
