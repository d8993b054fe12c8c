"""What every analysis does with ``by``, ``extrapolate``, ``errors`` and ``mitigate_readout``."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from .._checks import one_of
from .._warn import held_warnings, warn
from ..records.labels import POINT
from ..records.noise_factors import by_noise_factor, has_several_factors, least_noisy
from ..records.records import Records
from ..records.selection import split_by
from .coordinates import Scan
from .extrapolation.models import MODELS, check_model
from .extrapolation.pauli_paths import PauliPaths
from .readout import is_mitigated
from .shots import Shots, Unit

Found = TypeVar("Found")
By: TypeAlias = str | Sequence[str] | None
ByFactor: TypeAlias = dict[float, Shots]
Extrapolate: TypeAlias = str | bool | PauliPaths | None


@dataclass(frozen=True)
class Options:
    mitigate: bool
    extrapolate: Extrapolate
    unit: Unit
    by: tuple[str, ...] = ()
    covers_disagreement: bool = True  # If not, error bars hold only the shot noise.

    @classmethod
    def read(
        cls,
        records: Records,
        mitigate_readout: bool | None = None,
        extrapolate: Extrapolate = None,
        errors: str = "shots",
        by: By = None,
    ) -> Options:
        check_records(records)
        if isinstance(extrapolate, PauliPaths):
            extrapolate._check_states({batch.state for batch in records._batches})
        elif "path" in str(extrapolate).lower():
            raise ValueError(
                f"extrapolate is {extrapolate!r}. Paths need the circuit and its noise: pass "
                "PauliPaths(circuit, layer_noise_model)."
            )
        else:
            one_of(extrapolate, "extrapolate", (None, False, *MODELS))
        one_of(errors, "errors", ("shots", "settings"))
        unit = Unit.SETTING if errors == "settings" else Unit.SHOT
        return cls(is_mitigated(records, mitigate_readout), extrapolate, unit, _read_labels(by))

    @property
    def model(self) -> str:
        return str(self.extrapolate or "exponential")

    def without_paths(self) -> Options:
        if isinstance(self.extrapolate, PauliPaths):
            raise ValueError(
                "PauliPaths simulates sums of Pauli strings, and this quantity is none. Run with "
                "noise_factors, and leave out extrapolate. Or estimate its strings, and use derive."
            )
        return self

    def shots(self, records: Records) -> ByFactor:
        """The shots of one state, for each noise factor that is to be used."""
        _refuse_pooled_points(records)
        parts = by_noise_factor(least_noisy(records) if self.extrapolate is False else records)
        check_model(self.extrapolate, len(parts))
        return {
            factor: Shots.of(part, self.mitigate).with_unit(self.unit)
            for factor, part in parts.items()
        }

    def at_each_point(
        self, records: Records, analysis: Callable[[ByFactor, Any], Found]
    ) -> tuple[list[Found], Scan | None]:
        """Analyse each point of a scan, or all shots as one. Each kind of warning is given once.

        The analysis gets the shots of a point, and its values of the labels.
        """
        if not self.by:
            return [analysis(self.shots(records), None)], None
        steps = self.split(records)
        found = []
        by_kind: dict[str, list[tuple[Any, str]]] = defaultdict(list)
        for point, step in steps.items():
            with held_warnings() as held:
                try:
                    found.append(analysis(self.shots(step), point))
                except ValueError as error:
                    error.args = (f"At {self._name(point)}: {error}",)
                    raise
            for kind, message in {re.sub("[^A-Za-z]", "", text): text for text in held}.items():
                by_kind[kind].append((point, message))
        for (point, message), *others in by_kind.values():
            more = f" and at {len(others)} more of the {len(steps)} points" * bool(others)
            warn(f"At {self._name(point)}{more}: {message}")
        return found, Scan.of(self.by, list(steps), records._emptied)

    def _name(self, point: tuple[Any, ...]) -> str:
        return ", ".join(f"{label} = {own!r}" for label, own in zip(self.by, point, strict=True))

    def split(self, records: Records) -> dict[Any, Records]:
        steps = {key: Records(own) for key, own in split_by(records._batches, self.by).items()}
        if None in steps:
            raise ValueError(
                f"{steps[None].num_shots:,} shots have no value of the label "
                f"{' or '.join(map(repr, self.by))}, and so belong to no point. Label them, or "
                "leave them out with records.select."
            )
        raw = [point for point, step in steps.items() if not has_several_factors(step)]
        if self.extrapolate is None and 0 < len(raw) < len(steps):
            raise ValueError(
                f"At {self._name(raw[0])} there is only one noise factor, while other points "
                "would be extrapolated. Pass extrapolate=False, or select points that are alike."
            )
        return steps


def _read_labels(by: By) -> tuple[str, ...]:
    if by is None:
        return ()
    labels = tuple(by) if isinstance(by, list | tuple) else (by,)
    if not labels or any(labels.count(label) > 1 for label in labels):
        raise ValueError(f"by is {by!r}. Give the name of a label, or several different ones.")
    return labels


def _refuse_pooled_points(records: Records) -> None:
    """Files before format 7 know a point only by its name."""
    batches = [batch for batch in records._batches if batch.state or batch.point]
    by_state = {batch.state: batch.point for batch in batches if batch.state}
    is_older = any(batch.state is None for batch in batches)
    names: list[Any] = list(
        dict.fromkeys(batch.point for batch in batches if batch.point and is_older)
    )
    names = names if len(names) > 1 else list(by_state.values())
    if len(names) > 1:
        is_named = all(names[:2]) and names[0] != names[1]
        such = f", such as ({names[0]}) and ({names[1]})" if is_named else ""
        raise ValueError(
            f"These shots are from {len(names):,} points of a sweep{such}, whose circuits or "
            "values differ, and would be pooled as if of one state. Within one sweep pass "
            f"by={POINT!r}, and else by= labels that differ between all states. Or take them "
            "apart with records.split, or estimate from each run by itself."
        )


def check_records(records: Any) -> None:
    if not isinstance(records, Records):
        raise TypeError(
            f"Expected Records, got {type(records).__name__}. Get them from run, or from "
            "Records.from_counts, from_bits, from_csv or load."
        )


def holds_totals(records: Records) -> bool:
    """For refusals that come before the shots are sorted."""
    return records._batches[0].totals is not None
