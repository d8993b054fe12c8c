"""The truncated U(1) gauge theory on a periodic triangular lattice."""

from __future__ import annotations

import math
from numbers import Real

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

from .._arrays import Array
from .._checks import whole_number
from ..postprocessing.estimate import estimate
from ..postprocessing.result import Result
from ..records.records import Records

# A SparsePauliOp stores a letter for every qubit, so the terms take about 1 GB at this size.
MAX_QUBITS = 10_000

_Terms = list[tuple[str, list[int], float]]


class GaugeTheory:
    r"""The U(1) gauge theory in 2+1 dimensions, with each edge's field cut down to a few qubits.

    Every edge :math:`j` of a triangular lattice on a torus holds a ring of ``modes`` qubits. The
    Hamiltonian (Van Kirk, Cotler, Huang and Lukin, arXiv:2212.06084, Appendix F) has one
    plaquette term for each triangle and mode :math:`s`, and one link term for each edge and mode:

    .. math::

        H_\triangle = -\frac{XXX - YYX - YXY - XYY}{24 g^2}, \qquad
        H_\leftrightarrow = \frac{g^2}{3} Z_{j,s} Z_{j,s+1}
            + \frac{\alpha}{12 g^2} (X_{j,s} X_{j,s+1} + Y_{j,s} Y_{j,s+1}).

    All terms are visible under :class:`~qiskit_hwlearn.GlobalSU2`.

    The vertex at (x, y) has the number ``v = y * width + x``. Edges ``3v``, ``3v + 1`` and
    ``3v + 2`` leave it in the directions (1, 0), (0, 1) and (-1, -1), which makes every triangle
    a cycle. Triangle ``2v`` has the corners (x, y), (x + 1, y), (x + 1, y + 1), and triangle
    ``2v + 1`` has (x, y), (x, y + 1), (x + 1, y + 1). Mode s of edge j is qubit ``j * modes + s``.

    The formula holds as written on short rings: with two modes an edge has the same link term
    twice, and with one mode its link term is a constant.

    Args:
        width: The number of unit cells, of two triangles each, in a row.
        height: The number of rows.
        modes: The number of qubits on an edge.
        g: The coupling, not zero.
        alpha: The strength of the hopping between modes.

    Raises:
        ValueError: If the lattice has more than 10,000 qubits.

    Example:
        >>> theory = GaugeTheory(5, 3, 5)
        >>> theory.num_triangles, theory.num_qubits, len(theory.terms)
        (30, 225, 375)
    """

    def __init__(
        self, width: int, height: int, modes: int, g: float = 1.0, alpha: float = 1.0
    ) -> None:
        self._width = whole_number(width, "width")
        self._height = whole_number(height, "height")
        self._modes = whole_number(modes, "modes")
        self._g = _finite_number(g, "g")
        self._alpha = _finite_number(alpha, "alpha")
        if self._g == 0:
            raise ValueError(
                f"g must not be zero, got g={g!r}: the Hamiltonian divides by g². "
                "For weak coupling use a small value such as 0.1."
            )
        square = self._g * self._g
        if not 0 < square < math.inf or math.isinf(max(1, abs(self._alpha)) / square):
            raise ValueError(
                f"With g={g!r} and alpha={alpha!r} the coefficients overflow. "
                "Use values closer to 1."
            )
        if self.num_qubits > MAX_QUBITS:
            raise ValueError(
                f"A lattice of {width} x {height} cells with {modes} modes has "
                f"{self.num_qubits:,} qubits, past the limit of {MAX_QUBITS:,}. "
                "Use fewer cells or modes."
            )

    @property
    def num_qubits(self) -> int:
        """The number of qubits, ``3 * width * height * modes``."""
        return 3 * self._width * self._height * self._modes

    @property
    def num_triangles(self) -> int:
        """The number of triangles, ``2 * width * height``."""
        return 2 * self._width * self._height

    @property
    def plaquette_terms(self) -> list[SparsePauliOp]:
        """The magnetic terms. That of triangle t and mode s is at ``t * modes + s``."""
        return [self._operator(terms) for terms in self._plaquettes()]

    @property
    def link_terms(self) -> list[SparsePauliOp]:
        """The electric terms. That of edge j and modes s and s + 1 is at ``j * modes + s``."""
        return [self._operator(terms) for terms in self._links()]

    @property
    def terms(self) -> list[SparsePauliOp]:
        """The plaquette terms, then the link terms."""
        return self.plaquette_terms + self.link_terms

    @property
    def hamiltonian(self) -> SparsePauliOp:
        """The sum of :attr:`terms`. An edge counts once, though two triangles share it."""
        return self._operator([s for terms in self._plaquettes() + self._links() for s in terms])

    @property
    def triangle_terms(self) -> list[SparsePauliOp]:
        """The energy of each triangle: its plaquette terms and half of its edges' link terms."""
        plaquettes = self._plaquettes()
        links = self._links()
        modes = self._modes
        operators = []
        for triangle, edges in enumerate(self._triangle_edges().tolist()):
            terms: _Terms = []
            for mode in range(modes):
                terms += plaquettes[triangle * modes + mode]
                for edge in edges:
                    terms += [(p, qubits, c / 2) for p, qubits, c in links[edge * modes + mode]]
            operators.append(self._operator(terms))
        return operators

    @property
    def gauss_operators(self) -> list[SparsePauliOp]:
        """The charge at each vertex: Z/2 summed over the edges that leave, less those that enter.

        Each commutes with every term. On a 1 x 1 lattice all edges are loops and the charge is 0.
        """
        leaving = np.column_stack([self._edges(0, 0, direction) for direction in range(3)])
        entering = np.column_stack(
            [self._edges(-1, 0, 0), self._edges(0, -1, 1), self._edges(1, 1, 2)]
        )
        return [
            self._operator(
                [
                    ("Z", [edge * self._modes + mode], sign)
                    for edges, sign in ((out, 0.5), (into, -0.5))
                    for edge in edges
                    for mode in range(self._modes)
                ]
            )
            for out, into in zip(leaving.tolist(), entering.tolist(), strict=True)
        ]

    def energy_density(self, records: Records) -> Result:
        """Estimate :attr:`triangle_terms`, whose values add up to the total energy.

        Each triangle is one observable, so its error bar counts the covariances of its terms.
        Neighbouring triangles share links and shots: for the error of the total, take
        ``derive(np.sum, result)`` instead of adding their errors.

        A triangle's operator is Σ_s (H_△ + ½ Σ_j H_↔), over the modes s and its three edges j, with
        the terms of the paper's Appendix F. It goes to :func:`~qiskit_hwlearn.estimate` with the
        default kernel.

        Args:
            records: Shots of all :attr:`num_qubits` qubits, in settings that determine every term,
                such as those of a plan for :attr:`triangle_terms`.

        Returns:
            A result with ``evs`` and ``stds`` of shape (triangles,).
        """
        return estimate(records, self.triangle_terms)

    def __repr__(self) -> str:
        return (
            f"GaugeTheory(width={self._width}, height={self._height}, modes={self._modes}, "
            f"g={self._g}, alpha={self._alpha})"
        )

    def _edges(self, right: int, up: int, direction: int) -> Array:
        """For every vertex, the edge in ``direction`` from the vertex at this offset."""
        y, x = np.divmod(np.arange(self._width * self._height), self._width)
        return 3 * ((y + up) % self._height * self._width + (x + right) % self._width) + direction

    def _triangle_edges(self) -> Array:
        diagonal = self._edges(1, 1, 2)
        lower = [self._edges(0, 0, 0), self._edges(1, 0, 1), diagonal]
        upper = [self._edges(0, 0, 1), self._edges(0, 1, 0), diagonal]
        return np.column_stack(lower + upper).reshape(-1, 3)

    def _triangle_corners(self) -> Array:
        """The (x, y) of each corner, not wrapped around, shape (triangles, 3, 2)."""
        y, x = np.divmod(np.arange(self._width * self._height), self._width)
        cell = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]])
        return (np.column_stack([x, y])[:, None, None] + cell).reshape(-1, 3, 2)

    def _plaquettes(self) -> list[_Terms]:
        size = 1 / self._g**2 / 24
        shape = {"XXX": -size, "YYX": size, "YXY": size, "XYY": size}
        return [
            [(label, [e * self._modes + mode for e in edges], c) for label, c in shape.items()]
            for edges in self._triangle_edges().tolist()
            for mode in range(self._modes)
        ]

    def _links(self) -> list[_Terms]:
        hopping = self._alpha / self._g**2 / 12
        shape = {"ZZ": self._g**2 / 3, "XX": hopping, "YY": hopping}
        if self._modes == 1:  # The qubit is its own neighbour, and a Pauli squares to 1.
            return [[("", [], sum(shape.values()))]] * self.num_qubits
        return [
            [(label, [first + s, first + (s + 1) % self._modes], c) for label, c in shape.items()]
            for first in range(0, self.num_qubits, self._modes)
            for s in range(self._modes)
        ]

    def _operator(self, terms: _Terms) -> SparsePauliOp:
        # Qiskit's from_sparse_list spells out a label of full width for every string, and its
        # simplify would drop small coefficients.
        sums: dict[frozenset[tuple[int, str]], float] = {}
        for label, qubits, coeff in terms:
            string = frozenset(zip(qubits, label, strict=True))
            sums[string] = sums.get(string, 0.0) + coeff
        sums = {string: coeff for string, coeff in sums.items() if coeff} or {frozenset(): 0.0}
        z, x = np.zeros((2, len(sums), self.num_qubits), dtype=bool)
        for row, string in enumerate(sums):
            for qubit, letter in string:
                z[row, qubit] = letter != "X"
                x[row, qubit] = letter != "Z"
        return SparsePauliOp(PauliList.from_symplectic(z, x), list(sums.values()), copy=False)


def _finite_number(value: float, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite real number, got {value!r}.")
    return float(value)
