"""Plots of plans, error bounds and results. They need the ``plot`` extra.

Each function draws into ``ax``, or into a new figure, and returns the Matplotlib axes.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array
from ._checks import distinct_qubits, import_extra
from .analyses.correlations import CorrelationProfile, CorrelationResult
from .analyses.counting import CountingResult
from .analyses.spin import SpinResult
from .applications.gauge_theory import GaugeTheory
from .kernels import Kernel, tradeoff_error
from .plans.plan import Plan
from .postprocessing.base_result import BaseResult
from .postprocessing.coordinates import Dimension
from .postprocessing.pub_result import EstimatorPubResult, unwrapped
from .postprocessing.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "plot_axes",
    "plot_correlations",
    "plot_counting_statistics",
    "plot_energy_density",
    "plot_extrapolation",
    "plot_scan",
    "plot_shots",
    "plot_tradeoff",
]

# Past these counts, text and lines would hide the picture.
_MAX_LABELLED_AXES = 12
_MAX_LABELLED_COLUMNS = 6
_MAX_LABELLED_QUBITS = 10
_MAX_CURVES = 10  # Matplotlib has as many colours.
_MAX_NAMED_ROWS = 20
_ELEVATION = 22
_AZIMUTH = 40


def plot_axes(plan: Plan, *, qubit: int = 0, ax: Axes | None = None) -> Axes:
    """Draw a plan's measurement axes on the sphere.

    The directions n and -n are one measurement, so only the upper one is marked. The area of a
    mark grows with the axis's share of the shots.

    Args:
        plan: Any plan whose settings are axes.
        qubit: Whose axes to show, if they are not the same for all qubits.
        ax: Axes made with ``projection="3d"``.

    Returns:
        The 3D Matplotlib axes, which are ``ax`` or those of a new figure.
    """
    if not isinstance(plan, Plan):
        raise TypeError(f"Expected a Plan, got {plan!r:.80}. Get one from make_plan.")
    axes = plan._settings.along_axes("Draw plan.circuits or plan.pulses instead.")
    distinct_qubits([qubit], "qubit", plan.num_qubits)
    if ax is not None and ax.name != "3d":
        raise ValueError(f"ax is {ax.name}, but a sphere needs axes made with projection='3d'.")
    settings, _ = axes.canonical()
    used, axis_of = np.unique(settings.index[settings.zone_of[qubit]], return_inverse=True)
    tips = settings.table[used]
    fractions = np.bincount(axis_of, plan.shots) / plan.num_shots
    tips[tips[:, 2] < -1e-9] *= -1

    sphere = _axes_or_new(ax, projection="3d")
    _draw_sphere(sphere)
    sphere.scatter(*tips.T, s=4 + 500 * fractions, color="C0", depthshade=False)
    if len(tips) <= _MAX_LABELLED_AXES:
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
        for tip, share in zip(tips, fractions, strict=True):
            sphere.plot(*np.column_stack([-tip, tip]), color="C0", linewidth=1)
            place = tip + np.array([0, 0, 0.1 + 0.1 * np.sqrt(share)])
            sphere.text(
                *place, f"{share:.0%}", color="C0", ha="center", weight="bold", bbox=backing
            )
    whose = f" of qubit {qubit}" if settings.num_zones > 1 else ""
    sphere.set_title(f"{plan.num_shots:,} shots on {len(tips):,} ax{'ei'[len(tips) == 1]}s{whose}")
    return sphere


def plot_scan(
    result: BaseResult | SpinResult | EstimatorPubResult,
    *,
    x: str | None = None,
    label: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a result against the points of its scan.

    Up to 10 values at each point are drawn as curves with error bars, and more as a map in colours.
    Of a :class:`~.SpinResult` the mean spin is drawn, and of complex values both parts.

    Args:
        result: From any analysis with ``by=``, derived from one, or a sweep of the Estimator.
        x: The label or parameter of a grid to draw against. By default the first.
        label: The name of the curve in the legend, or one for each curve, or a map's name.
        ax: Where to draw. Pass it again to add curves.

    Returns:
        The Matplotlib axes.
    """
    shown = result._flat[..., :3] if isinstance(result, SpinResult) else unwrapped(result)
    if not isinstance(shown, BaseResult) or not shown._coordinates.scanned:
        raise ValueError(
            f"Expected the result of a scan, got {result!r:.80}. Pass by= to the analysis, and in "
            "derive keep the first axis."
        )
    coordinates = shown._coordinates
    are_scanned = [own.is_scanned for own in coordinates.dimensions]
    first = are_scanned.index(True) if x is None else coordinates.axis(x)
    along = coordinates.dimensions[first].written_out()
    others = [axis for axis, size in enumerate(shown.shape) if axis != first and size > 1]
    parts = {"Re({})": shown.real, "Im({})": shown.imag} if shown._is_complex else {"{}": shown}
    values, errors = (
        np.hstack([np.moveaxis(own, first, 0).reshape(len(along.values), -1) for own in column])
        for column in zip(*((part.evs, part.stds) for part in parts.values()), strict=True)
    )
    count = values.shape[1]
    if count > _MAX_CURVES:
        if shown._is_complex:
            raise ValueError(
                "A map has no complex colours. Draw result.real, .imag or abs(result)."
            )
        up = coordinates.merged(others)
        name = label if isinstance(label, str) else coordinates.quantity
        ax = _draw_map(along, up, values, name, _axes_or_new(ax))
        ax.set_title(coordinates.caption())
        return ax
    if label is None or isinstance(label, str):
        places = np.ndindex(*(shown.shape[axis] for axis in others))
        unit = [
            axis
            for axis, own in enumerate(coordinates.dimensions)
            if own.name and shown.shape[axis] == 1 and axis != first
        ]
        captions = [coordinates.caption((*own, *[0] * len(unit)), others + unit) for own in places]
        if label is not None:
            captions = [f"{label} {own}" for own in captions] if captions[1:] else [label]
        label = [part.format(own).removesuffix("()") for part in parts for own in captions]
    if len(label) != count:
        raise ValueError(f"label has {len(label)} names, but there are {count} curves.")
    ax = _axes_or_new(ax)
    for name, curve, bars in zip(label, values.T, errors.T, strict=True):
        ax.errorbar(_ticks(along), curve, bars, fmt="o-", markersize=3, capsize=2, label=name)
    is_mixed = ax.get_ylabel() not in ("", coordinates.quantity)
    ax.set(xlabel=_axis_label(along), ylabel="Value" if is_mixed else coordinates.quantity)
    if any(label):
        ax.legend()
    return ax


def plot_extrapolation(
    result: Result, index: int | tuple[int, ...] = 0, *, ax: Axes | None = None
) -> Axes:
    """Draw one observable against the noise factor, with its fit and its value at zero noise.

    The values of the other models are marked at zero too, or that of the Pauli paths alone.
    Of a scan, the observable is drawn against its points, at each factor and at zero noise.

    Args:
        result: From :func:`estimate`, on records with several noise factors or with paths.
        index: The observable's place in the list.
        ax: Where to draw.

    Returns:
        The Matplotlib axes.
    """
    fit = result.extrapolation if isinstance(result, Result) else None
    if fit is None:
        raise ValueError(
            f"Expected an extrapolated Result, got {result!r:.80}. "
            "Run with noise_factors=(1, 3, 5)."
        )
    scanned = result._coordinates.scanned
    if len(scanned) > 1 or result._is_complex:
        raise ValueError(
            "An extrapolation is drawn for real values and one label. Select a line of the grid "
            "with records.select, and estimate the Hermitian part that you want to see."
        )
    shape = result.shape[len(scanned) :]
    row = np.arange(np.prod(shape, dtype=int)).reshape(shape or (1,))[index]
    if np.ndim(row):
        raise ValueError(f"index={index!r} must name one of the observables, of shape {shape}.")
    ax = _axes_or_new(ax)
    axes = range(len(scanned), len(result.shape))
    caption = result._coordinates.caption(np.unravel_index(row, shape), axes)
    count = np.prod(shape, dtype=int)
    ax.set_title(caption + f", one of {count:,} observables" * int(count > 1))
    if scanned:
        return _draw_extrapolated_scan(result, scanned[0], row, ax)
    grid = np.linspace(0, fit.factors[-1], 100)
    values, errors = (np.reshape(item, (-1, len(fit.factors)))[row] for item in (fit.evs, fit.stds))
    ax.errorbar(fit.factors, values, errors, fmt="o", capsize=3, label="Measured")
    if fit._curve is not None:
        ax.plot(grid, fit._curve(grid)[row], color="C1", label=f"Fit: {np.ravel(fit.models)[row]}")
    value = np.ravel(result.evs)[row]
    error = np.ravel(result.stds)[row]
    ax.errorbar(0, value, error, fmt="s", color="C1", capsize=3, label="At zero noise")
    others = ((m, np.ravel(v)[row]) for m, v in fit.by_model.items())
    for marker, (model, other) in zip("x+1", others, strict=False):
        if not np.isclose(other, value, rtol=1e-6):
            ax.plot(0, other, marker, color="gray", label=f"{model.capitalize()} model")
    if fit.classical is not None:
        ax.plot(0, np.ravel(fit.classical)[row], "x", color="C2", label="Simulation alone")
    ax.set(xlabel="Noise factor", ylabel="Expectation value", xticks=[0, *fit.factors])
    ax.legend()
    return ax


def plot_tradeoff(
    kernels: Iterable[Kernel],
    shots: int,
    *,
    delta: float = 0.05,
    num_observables: int = 1,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw :func:`~.kernels.tradeoff_error` against bias, and star the least error.

    Both scales are logarithmic, so an unbiased kernel is drawn as a dashed level line.

    Args:
        kernels: Kernels of one observable, as from ``ridge_path`` or ``alpha_scan``.
        shots: The budget at which the error is taken.
        delta: The chance of failure.
        num_observables: How many observables share that chance.
        label: The curve's name in the legend.
        ax: Where to draw. Pass it again to add a curve.

    Returns:
        The Matplotlib axes, with the bias along x and the error along y.
    """
    listed = list(kernels) if isinstance(kernels, Iterable) else []
    if not listed or not all(isinstance(kernel, Kernel) for kernel in listed):
        raise ValueError(f"Expected a list of kernels, as from ridge_path, got {kernels!r:.80}.")
    options: dict[str, Any] = {"delta": delta, "num_observables": num_observables}
    biases, errors = np.array(
        sorted((kernel.bias, tradeoff_error(kernel, shots, **options)) for kernel in listed)
    ).T
    biased = biases > 0
    best = errors.argmin()
    if not biased.any():
        raise ValueError(
            f"None of the {len(listed)} kernels has a bias, so there is no curve to draw. "
            "Include larger ridges, or smaller alphas."
        )
    ax = _axes_or_new(ax)
    (curve,) = ax.loglog(biases[biased], errors[biased], label=label)
    colour = curve.get_color()
    if not biased.all():
        ax.axhline(errors[~biased].min(), color=colour, linestyle="--", linewidth=0.8)
    if biased[best]:
        ax.plot(biases[best], errors[best], "*", color=colour, markersize=12)
    ax.set(xlabel="Bias", ylabel=f"Error bound at {shots:,.0f} shots")
    _plain_log_ticks(ax, "{x:g}")
    if label is not None:
        ax.legend()
    return ax


def plot_shots(sizes: ArrayLike, shots: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Draw the shots that several methods need against the size of the system.

    Args:
        sizes: The numbers of qubits. For another measure of size, call ``set_xlabel`` afterwards.
        shots: For each method's name, its shots at those sizes.
        ax: Where to draw.

    Returns:
        The Matplotlib axes, with a curve for each method and the shots on a logarithmic scale.
    """
    sizes = _numbers(sizes, "sizes")
    if not isinstance(shots, Mapping) or not shots:
        raise ValueError(f"shots must map each method's name to its counts, got {shots!r:.80}.")
    curves = {name: _numbers(row, f"shots[{name!r}]", len(sizes)) for name, row in shots.items()}
    for name, counts in curves.items():
        if counts.min() <= 0:
            raise ValueError(f"shots[{name!r}] holds {counts.min():g}. Counts must be above 0.")
    ax = _axes_or_new(ax)
    # Dashes and open marks keep both curves in view where two coincide.
    for (name, counts), style in zip(curves.items(), cycle(["o-", "x--", "s-", "+--", "D-"])):
        ax.plot(sizes, counts, style, fillstyle="none", label=name)
    ax.set(xlabel="Qubits", ylabel="Shots", yscale="log")
    _plain_log_ticks(ax, "{x:,.0f}")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_energy_density(theory: GaugeTheory, energies: Any, *, ax: Axes | None = None) -> Axes:
    """Colour each triangle of the lattice by its energy. Opposite sides of the picture are joined.

    On lattices up to 6 x 6 cells the values, and their error bars if given, are written in.

    Args:
        theory: The lattice.
        energies: The result of :meth:`~.GaugeTheory.energy_density`, or a number for each triangle.
        ax: Where to draw.

    Returns:
        The Matplotlib axes of the lattice. A colour bar is added below them.
    """
    if not isinstance(theory, GaugeTheory):
        raise TypeError(f"Expected a GaugeTheory, got {theory!r:.80}. It comes before energies.")
    values = _numbers(getattr(energies, "evs", energies), "energies", theory.num_triangles)
    errors = getattr(energies, "stds", None)
    # Shearing the square cells makes the triangles equilateral.
    corners = theory._triangle_corners() @ np.array([[1, 0], [-0.5, np.sqrt(0.75)]])

    ax = _axes_or_new(ax)
    columns = max(theory._width, theory._height)
    labelled = columns <= _MAX_LABELLED_COLUMNS
    tiles = import_extra("matplotlib.collections", "plot").PolyCollection(
        corners, array=values, edgecolors="white", linewidths=1 if labelled else 0.2
    )
    ax.add_collection(tiles)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.figure.colorbar(tiles, ax=ax, label="Energy per triangle", location="bottom", shrink=0.6)
    if labelled:
        decimals = max(0, 2 - int(np.floor(np.log10(np.abs(values).max() or 1))))
        lightness = tiles.to_rgba(values)[:, :3] @ [0.3, 0.6, 0.1]
        for number, (x, y) in enumerate(corners.mean(axis=1)):
            error = "" if errors is None else f"\n±{errors[number]:.1g}"
            colour = "black" if lightness[number] > 0.5 else "white"
            text = f"{values[number]:.{decimals}f}{error}"
            size = 7 if columns > 2 else 11
            ax.text(x, y, text, color=colour, size=size, ha="center", va="center")
    return ax


def plot_correlations(
    result: CorrelationResult | CorrelationProfile,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a matrix of correlators, their mean against distance, or their structure factor.

    A matrix is drawn without its diagonal, which would outshine the pairs. A structure factor on
    a plane of wavevectors is drawn in colours, and one on a line as a curve with error bars.
    A scan is drawn in colours against its points, for a matrix as its mean by distance.

    Args:
        result: From :func:`correlations`, or from its ``by_distance`` or ``structure_factor``.
        label: A curve's name in the legend, or a map's title.
        ax: Where to draw. Pass it again to add a curve.

    Returns:
        The Matplotlib axes. A colour bar is added beside a map.
    """
    if isinstance(result, CorrelationResult) and result._coordinates.scanned:
        result = result.by_distance()
    if isinstance(result, CorrelationResult):
        return _draw_matrix(result, label, _axes_or_new(ax))
    if not isinstance(result, CorrelationProfile):
        raise TypeError(
            f"Expected the result of correlations, by_distance or structure_factor, got "
            f"{result!r:.80}."
        )
    scanned = _one_label(result)
    points = result.points.reshape(len(result.points), -1)
    varying = np.flatnonzero(np.ptp(points, axis=0))
    if len(varying) > 2 - len(scanned):
        raise ValueError(
            f"The wavevectors vary in {len(varying)} components. Draw a cut with one or two, and "
            "for a scan with one."
        )
    ax = _axes_or_new(ax)
    name = result._coordinates.quantity
    along = _axis_label(result._coordinates.dimensions[-1])
    if len(varying) == 2:
        marks = ax.scatter(*points[:, varying].T, c=result.evs, marker="s", s=4e4 / len(points))
        ax.figure.colorbar(marks, ax=ax, label=name)
        ax.set(xlabel=f"{along} [{varying[0]}]", ylabel=f"{along} [{varying[1]}]", title=label)
        ax.set_aspect("equal")
        return ax
    places = points[:, varying[0] if len(varying) else 0]
    order = np.argsort(places)
    if scanned:
        ax.set_title(label or "")
        return _draw_map(
            scanned[0], Dimension(along, places[order]), result.evs[:, order], name, ax
        )
    columns = (places[order], result.evs[order], result.stds[order])
    ax.errorbar(*columns, fmt="o-", markersize=3, capsize=2, label=label)
    ax.set(xlabel=along, ylabel=name)
    if label is not None:
        ax.legend()
    return ax


def plot_counting_statistics(
    result: CountingResult, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the distribution of the number of ones, with error bars, or a scan of it in colours.

    Args:
        result: From :func:`counting_statistics`.
        label: Its name in the legend.
        ax: Where to draw. Pass it again to add a distribution.

    Returns:
        The Matplotlib axes. Numbers far outside those that came up are left out.
    """
    if not isinstance(result, CountingResult):
        raise TypeError(f"Expected the result of counting_statistics, got {result!r:.80}.")
    scanned = _one_label(result)
    seen = np.flatnonzero((np.abs(np.atleast_2d(result.evs)) > 1e-9).any(axis=0))
    ones = np.arange(max(seen[0] - 2, 0), min(seen[-1] + 3, result.evs.shape[-1]))
    ax = _axes_or_new(ax)
    if scanned:
        ax.set_title(label or "")
        return _draw_map(
            scanned[0], Dimension("ones", ones), result.evs[:, ones], "Probability", ax
        )
    bars = ax.errorbar(ones, result.evs[ones], result.stds[ones], fmt=".", label=label)
    edges = np.append(ones, ones[-1] + 1) - 0.5
    ax.stairs(result.evs[ones], edges, fill=True, alpha=0.3, color=bars[0].get_color())
    ax.set(xlabel="Number of ones", ylabel="Probability")
    ax.locator_params(axis="x", integer=True)
    if label is not None:
        ax.legend()
    return ax


def _one_label(result: BaseResult) -> tuple[Dimension, ...]:
    scanned = result._coordinates.scanned
    if len(scanned) > 1:
        raise ValueError(
            f"This result is on a grid of {' × '.join(own.name for own in scanned)}, and a picture "
            "has room for one label. Draw a line of it, as in plot_scan(result[:, 0])."
        )
    return scanned


def _axis_label(dimension: Dimension) -> str:
    """The name of a scan's label is the user's own, and stays as it is."""
    if dimension.is_scanned:
        return dimension.name
    return "Number of ones" if dimension.name == "ones" else dimension.name.capitalize() or "Index"


def _ticks(dimension: Dimension) -> Array:
    return dimension.values.astype(str) if dimension.values.dtype == bool else dimension.values


def _draw_map(along: Dimension, up: Dimension, values: Array, name: str, ax: Axes) -> Axes:
    """Values of both signs get white for 0."""
    finite = values[np.isfinite(values)]
    reach = np.abs(finite).max(initial=0) or 1.0
    is_signed = finite.min(initial=0) < -0.1 * reach
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if is_signed else {}
    # A sweep of the Estimator keeps the user's order, and a mesh needs a rising one.
    columns, rows = (
        np.argsort(own.values) if own.values.dtype.kind in "iuf" else slice(None)
        for own in (along, up)
    )
    ticks = _ticks(along)[columns], _ticks(up)[rows]
    mesh = ax.pcolormesh(*ticks, values[columns][:, rows].T, shading="nearest", **colours)
    ax.figure.colorbar(mesh, ax=ax, label=name)
    ax.set(xlabel=_axis_label(along), ylabel=_axis_label(up))
    if up.namer is not None:
        named = ticks[1][:: -(-len(up.values) // _MAX_NAMED_ROWS)]
        ax.set_yticks(named, list(map(up.namer, named)))
    elif up.values.dtype.kind in "iuf":
        ax.locator_params(axis="y", integer=not (up.values % 1).any())
    return ax


def _draw_extrapolated_scan(result: Result, scan: Dimension, row: int, ax: Axes) -> Axes:
    fit = result.extrapolation
    count = len(scan.values)
    assert fit is not None
    values, errors = (
        own.reshape(count, -1, len(fit.factors))[:, row] for own in (fit.evs, fit.stds)
    )
    for factor, curve, bars in zip(fit.factors, values.T, errors.T, strict=True):
        ax.errorbar(scan.values, curve, bars, fmt=".-", alpha=0.6, label=f"Noise factor {factor:g}")
    values, errors = (own.reshape(count, -1)[:, row] for own in (result.evs, result.stds))
    ax.errorbar(
        scan.values, values, errors, fmt="ks-", markersize=4, capsize=3, label="At zero noise"
    )
    if fit.classical is not None:
        classical = fit.classical.reshape(count, -1)[:, row]
        ax.plot(scan.values, classical, "x", color="C2", zorder=3, label="Simulation alone")
    ax.set(xlabel=scan.name, ylabel="Expectation value")
    ax.legend()
    return ax


def _draw_matrix(result: CorrelationResult, title: str | None, ax: Axes) -> Axes:
    qubits = result._qubits
    pairs = np.ma.masked_array(result.evs, np.eye(len(qubits), dtype=bool))
    reach = np.abs(pairs).max() or 1.0
    colours = import_extra("matplotlib", "plot").colormaps["RdBu_r"].with_extremes(bad="0.6")
    image = ax.imshow(pairs, cmap=colours, vmin=-reach, vmax=reach, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=result._name)
    ticks = np.arange(0, len(qubits), -(-len(qubits) // _MAX_LABELLED_QUBITS))
    ax.set_xticks(ticks, qubits[ticks])
    ax.set_yticks(ticks, qubits[ticks])
    ax.set(xlabel="Qubit j", ylabel="Qubit i", title=title)
    return ax


def _axes_or_new(ax: Axes | None, **options: str) -> Any:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.figure(layout="constrained").add_subplot(**options)


def _plain_log_ticks(ax: Axes, template: str) -> None:
    """Label the y axis at 1, 2 and 5 times powers of ten, if there is room for that."""
    ticker = import_extra("matplotlib.ticker", "plot")
    low, high = ax.get_ylim()
    steps = (1,) if high > 1e4 * low else (1, 2, 5)
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(template)
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def _draw_sphere(ax: Any) -> None:
    angles = np.linspace(0, 2 * np.pi, 121)
    circle = np.array([np.cos(angles), np.sin(angles), 0 * angles])
    for shift, (name, tip) in enumerate(zip("xyz", np.eye(3), strict=True)):
        ax.plot(*np.roll(circle, shift, axis=0), color="0.7", linewidth=0.7)
        ax.plot(*np.column_stack([0 * tip, 1.35 * tip]), color="0.5", linewidth=0.7, linestyle=":")
        ax.text(*1.45 * tip, name, color="0.3", ha="center", va="center")
    # The outline is the great circle that faces the camera.
    up, around = np.radians([_ELEVATION, _AZIMUTH])
    across = [-np.sin(around), np.cos(around), 0]
    upright = [-np.sin(up) * np.cos(around), -np.sin(up) * np.sin(around), np.cos(up)]
    ax.plot(*np.column_stack([across, upright]) @ circle[:2], color="0.4", linewidth=0.8)
    ax.set_proj_type("ortho")
    ax.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    ax.set_box_aspect((1, 1, 1), zoom=1.1)
    ax.view_init(elev=_ELEVATION, azim=_AZIMUTH)
    ax.set_axis_off()


def _numbers(given: ArrayLike, name: str, length: int | None = None) -> Array:
    values = np.real_if_close(given)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a flat list of real numbers, got {given!r:.80}.")
    if length not in (None, len(values)):
        raise ValueError(f"{name} has {len(values)} values, but {length} are needed.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite numbers.")
    return values
