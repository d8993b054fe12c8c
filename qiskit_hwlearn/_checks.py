"""Checks of plain arguments, shared by the public functions."""

from __future__ import annotations

import importlib.util
import math
import operator
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

# Standard errors by which a number must stand from zero before we divide by it or report it as
# found. Chance passes this once in 1.7 million tries, which leaves room for all pairs of qubits.
MIN_SIGNIFICANCE = 5


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """Return ``value`` as an int. Floats such as ``1e4`` are accepted."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not math.isfinite(value)
        or math.floor(value) != value
        or value < minimum
    ):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return operator.index(math.floor(value))


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, got {value!r}.")
    return float(value)


def failure_probability(value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"delta must lie strictly between 0 and 1, got {value!r}. "
            "It is the chance of failure: use 0.05 for 95% confidence."
        )
    return float(value)


def miss_probability(value: Any) -> float:
    """The same for intervals, where a large one is a confidence that was given by mistake."""
    delta = failure_probability(value)
    if delta > 0.5:
        raise ValueError(
            f"delta={delta} is the chance of a miss. "
            f"For {delta:.0%} confidence, pass {1 - delta:.3g}."
        )
    return delta


def one_of(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if not any(
        value is choice or (isinstance(value, str) and value == choice) for choice in choices
    ):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def distinct_qubits(value: Any, name: str, num_qubits: int | None = None) -> tuple[int, ...]:
    """Return a non-empty list of different qubit numbers as a tuple."""
    try:
        qubits = tuple(value)
    except TypeError:
        raise ValueError(f"{name} must be a list of qubit numbers, got {value!r}.") from None
    if not qubits:
        raise ValueError(f"{name} is empty. Give at least one qubit number.")
    for qubit in qubits:
        if isinstance(qubit, bool) or not isinstance(qubit, int | np.integer):
            raise ValueError(f"{name} holds {qubit!r}, which is not a qubit number.")
        if qubit < 0 or (num_qubits is not None and qubit >= num_qubits):
            allowed = "from 0 up" if num_qubits is None else f"from 0 to {num_qubits - 1}"
            raise ValueError(f"{name} holds qubit {qubit}, out of range: qubits run {allowed}.")
    if len(set(qubits)) < len(qubits):
        repeated = next(qubit for qubit in qubits if qubits.count(qubit) > 1)
        raise ValueError(f"{name} has qubit {repeated} repeated. List each qubit once.")
    return tuple(int(qubit) for qubit in qubits)


def counted(count: int, noun: str) -> str:
    """Write a number with its noun in the singular or plural."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def is_from(value: Any, package: str) -> bool:
    """Test a value's origin without the seconds that importing the package would take."""
    return any(f"{kind.__module__}.".startswith(f"{package}.") for kind in type(value).__mro__)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise _lacking(module, extra) from error


def require_extra(package: str, extra: str) -> None:
    """The same check, without the seconds that the import would take."""
    if importlib.util.find_spec(package) is None:
        raise _lacking(package, extra)


def _lacking(module: str, extra: str) -> ImportError:
    return ImportError(
        f"This feature needs {module.partition('.')[0]}, from the '{extra}' extra. "
        f"Install it with: pip install 'qiskit-hwlearn[{extra}]' "
        f"(in a clone: pip install '.[{extra}]')."
    )


def is_whole(count: float) -> bool:
    """Allow for round-off, as in a frequency times the number of shots."""
    return math.isfinite(count) and abs(count - round(count)) <= 1e-9 * abs(count)
