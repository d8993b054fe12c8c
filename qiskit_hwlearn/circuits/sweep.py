"""The states that a run is to measure: one, or the points of a sweep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector

from .._arrays import Array
from .._checks import is_from, one_of
from .._hashing import digest
from ..plans.plan import Plan
from ..records.importers.labels import checked_labels
from ..records.labels import MAX_POINTS, NOISE_FACTOR, POINT
from ..records.layout import Layout
from .experiment import Role
from .naming import circuit_name, value_names
from .preparation import State, check_circuit, checked_layout, final_positions

Circuits: TypeAlias = "QuantumCircuit | Sequence[QuantumCircuit]"
Plans: TypeAlias = "Plan | Sequence[Plan]"
ParameterValues: TypeAlias = "ArrayLike | Mapping[Any, Any] | None"
Labels: TypeAlias = "Mapping[str, ArrayLike] | None"


class Point(NamedTuple):
    state: State
    plan: Plan
    role: Role


def read_points(
    circuit: Circuits,
    plan: Plans,
    parameter_values: ParameterValues,
    labels: Labels,
    laid_out: bool | None,
    is_named: bool = False,
) -> list[Point]:
    """A list of circuits or a table of values makes a sweep. All else is the same at each point.

    Args:
        is_named: Name even a single state, so that a simulation of it can be checked.
    """
    circuits = read_circuits(circuit)
    columns = _columns(circuits, parameter_values)
    lengths = _lengths(circuit, columns)
    is_sweep = bool(lengths)
    plans: Any = [plan]
    if is_sweep and isinstance(plan, list | tuple):
        plans = plan
        lengths["plan"] = len(plans)
    count = _common_length(lengths)
    roles = _roles(_read_labels(labels, count if is_sweep else None, circuits), count, is_sweep)
    pairs = [(circuits[n % len(circuits)], plans[n % len(plans)]) for n in range(count)]
    layouts = _layouts(pairs, laid_out)
    _check_joins([own for _, own in pairs])
    columns = {name: np.broadcast_to(own, count) for name, own in columns.items()}
    names: list[Any] = (
        _state_names(circuits, columns, count) if is_sweep or columns or is_named else [None]
    )
    points = []
    for number, (own, own_plan) in enumerate(pairs):
        values = {name: float(column[number]) for name, column in columns.items()}
        role = roles[number]._replace(state=names[number], layout=layouts[number])
        points.append(Point(State(own, values, bool(laid_out)), own_plan, role))
    return points


def read_states(circuit: Circuits, parameter_values: ParameterValues) -> list[tuple[State, str]]:
    """The states of a sweep without its plans, each with the name that its records have."""
    circuits = read_circuits(circuit)
    columns = _columns(circuits, parameter_values)
    count = _common_length(_lengths(circuit, columns))
    columns = {name: np.broadcast_to(own, count) for name, own in columns.items()}
    states = (
        State(circuits[n % len(circuits)], {name: float(own[n]) for name, own in columns.items()})
        for n in range(count)
    )
    return list(zip(states, _state_names(circuits, columns, count), strict=True))


def _lengths(circuit: Circuits, columns: dict[str, Array]) -> dict[str, int]:
    lengths = {}
    if rows := [len(own) for own in columns.values() if own.ndim]:
        lengths["parameter_values"] = rows[0]
    if not isinstance(circuit, QuantumCircuit):
        lengths["circuit"] = len(circuit)
    return lengths


def read_circuits(circuit: Circuits) -> list[QuantumCircuit]:
    circuits: Any = circuit if isinstance(circuit, list | tuple) else [circuit]
    if not circuits:
        raise ValueError("circuit is an empty list. Give a circuit for each point of the sweep.")
    for each in circuits:
        check_circuit(each)
    return list(circuits)


def _common_length(lengths: dict[str, int]) -> int:
    if len(set(lengths.values())) > 1:
        listed = " and ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"The points of the sweep differ in number: {listed}. Give each of them one entry for "
            "each point, or a single circuit, plan or row for all."
        )
    count = max(lengths.values(), default=1)
    if not 0 < count <= MAX_POINTS:
        raise ValueError(
            f"The sweep has {count:,} points. Give at least one and at most {MAX_POINTS:,}. "
            "Sweeps can be merged."
        )
    return count


def _state_names(
    circuits: list[QuantumCircuit], columns: dict[str, Array], count: int
) -> list[str]:
    """A state is known by its circuit and the values of that circuit's parameters."""
    forms = [
        ([circuit_name(own), final_positions(own)], [item.name for item in own.parameters])
        for own in circuits
    ]
    values = {name: value_names(column) for name, column in columns.items()}
    points = ((number, *forms[number % len(forms)]) for number in range(count))
    return [digest([form, *(values[name][n] for name in names)]) for n, form, names in points]


def _layouts(
    pairs: list[tuple[QuantumCircuit, Plan]], laid_out: bool | None
) -> list[Layout | None]:
    one_of(laid_out, "laid_out", (None, False, True))
    distinct = {(id(circuit), id(plan)): (circuit, plan) for circuit, plan in pairs}
    layouts = {key: checked_layout(*pair, laid_out) for key, pair in distinct.items()}
    return [layouts[id(circuit), id(plan)] for circuit, plan in pairs]


def _check_joins(plans: Sequence[Plan]) -> None:
    first = plans[0]._settings
    for settings in (plan._settings for plan in dict.fromkeys(plans)):
        if (type(settings), settings.num_qubits) != (type(first), first.num_qubits):
            raise ValueError(
                f"The sweep has {first.what} on {first.num_qubits} qubits, and {settings.what} on "
                f"{settings.num_qubits}. Its records must be of one system and one kind of "
                "setting, so run these points apart."
            )
        first.check_joins(settings)


def _columns(circuits: list[QuantumCircuit], values: ParameterValues) -> dict[str, Array]:
    """For each parameter by name, its one value or its value at each point."""
    widest = max(circuits, key=lambda circuit: circuit.num_parameters)
    names = list(dict.fromkeys(item.name for own in (widest, *circuits) for item in own.parameters))
    values = by_name(values)
    if isinstance(values, Mapping) or values is None:
        return _named_columns(names, values or {})
    if len(names) > widest.num_parameters:
        raise ValueError(
            f"No one circuit has all of the parameters {names!r:.300}, so they have no order. "
            "Give parameter_values as a dict."
        )
    table = np.atleast_1d(_numbers(values, "parameter_values"))
    if table.ndim == 1 and len(names) == 1 and len(table) > 1:
        table = table[:, None]
    if table.ndim > 2 or table.shape[-1] != len(names) or (table.ndim == 2 and not names):
        raise ValueError(
            f"parameter_values must be {len(names)} finite real numbers, one for each of "
            f"{names!r:.300}, or for a sweep a row of these for each point. Got the shape "
            f"{table.shape}."
        )
    return {name: table[..., column] for column, name in enumerate(names)}


def by_name(values: Any) -> Any:
    """Turn a table whose columns have names into a dict, so that their order does not count."""
    names = getattr(getattr(values, "dtype", None), "names", None)
    names = getattr(values, "columns", names)
    if is_from(values, "pandas") and values.ndim == 1:
        names = values.index
    if names is None or all(isinstance(name, int | np.integer) for name in names):
        return values
    return {name: np.asarray(values[name]) for name in names}


def _named_columns(names: list[str], values: Mapping[Any, Any]) -> dict[str, Array]:
    columns = {}
    for key, value in values.items():
        numbers = _numbers(value, f"The value of {key}")
        if not isinstance(key, ParameterVector | tuple):
            columns[_name(key)] = numbers
        elif numbers.shape[-1:] == (len(key),):
            columns |= {_name(item): numbers[..., place] for place, item in enumerate(key)}
        else:
            raise ValueError(f"{key} needs {len(key)} values, got {value!r:.200}.")
    if unknown := sorted(columns.keys() - set(names)):
        raise ValueError(
            f"parameter_values names {unknown}, but the circuit's parameters are {names}."
        )
    if missing := [name for name in names if name not in columns]:
        raise ValueError(
            f"The circuit has unbound parameters {missing}. Give them in parameter_values."
        )
    shapes = {own.shape for own in columns.values() if own.ndim}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(
            f"parameter_values holds arrays of the shapes {sorted(shapes)}. Give each parameter "
            "one number, or one for each point. For a grid, ravel the arrays of np.meshgrid."
        )
    return columns


def _name(parameter: Any) -> str:
    return str(getattr(parameter, "name", parameter))


def _numbers(values: Any, name: str) -> Array:
    try:
        numbers = np.asarray(values)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite real numbers, got {values!r:.200}.")
    return numbers.astype(float)


def _read_labels(
    labels: Labels, num_points: int | None, circuits: list[QuantumCircuit]
) -> dict[str, Array]:
    """``num_points`` is ``None`` for a single state."""
    found = dict(checked_labels(labels))
    for name, values in found.items():
        if name in (POINT, NOISE_FACTOR):
            raise ValueError(f"The label {name!r} is set by run itself. Choose another name.")
        if values.shape not in ((), (num_points or 1,)) or (values != values).any():
            raise ValueError(
                f"The label {name!r} is {values.tolist()!r:.80}. Give a single value, or one for "
                f"each of the {num_points or 1} points, and no NaN."
            )
    taken = {*found, *[POINT] * bool(num_points)}
    for register in (register for circuit in circuits for register in circuit.cregs):
        if register.name in taken:
            raise ValueError(
                f"{register.name!r} is both a label and a classical register of the circuit, "
                "whose outcomes become a label too. Rename one of them."
            )
    return found


def _roles(labels: dict[str, Array], count: int, is_sweep: bool) -> list[Role]:
    rows = [
        {name: (own[number] if own.ndim else own).item() for name, own in labels.items()}
        for number in range(count)
    ]
    if not is_sweep:
        return [Role(labels=tuple(rows[0].items()))]
    rows = [{POINT: number} | row for number, row in enumerate(rows)]
    swept = [name for name, own in labels.items() if own.ndim]
    if not swept or len({_point_name(row, swept) for row in rows}) < count:
        swept = [POINT, *swept]
    return [Role(point=_point_name(row, swept), labels=tuple(row.items())) for row in rows]


def _point_name(row: Mapping[str, Any], names: Sequence[str]) -> str:
    return ", ".join(f"{name} = {row[name]!r}".removesuffix(".0") for name in sorted(names))
