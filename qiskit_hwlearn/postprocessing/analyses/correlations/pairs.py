"""The matrix of correlators, as a function of the estimates of a_i b_j, a_i and b_j."""

from __future__ import annotations

import numpy as np

from ...._arrays import Array, sparse
from ....controls.errors import InvisibleObservableError
from ....observables.strings import LETTERS, Strings
from ....observables.table import Observables
from ....records.records import Records
from ...estimate import estimate_point
from ...options import Options
from ...uncertainty.estimates import Estimates


class Pairs:
    """Entries are listed with the pairs first, each once, and then the diagonal."""

    def __init__(
        self, qubits: Array, letters: tuple[int, int], connected: bool, width: int
    ) -> None:
        size = len(qubits)
        self._letters, self._connected = letters, connected
        self._is_symmetric = letters[0] == letters[1]
        above = np.triu(np.ones((size, size), dtype=bool), 1)
        pairs = np.array(np.nonzero(above if self._is_symmetric else above | above.T))
        self._count = pairs.shape[1]
        self._rows, self._columns = np.hstack([pairs, np.tile(np.arange(size), (2, 1))])
        self._entry_of = np.zeros((size, size), dtype=np.intp)
        self._entry_of[self._columns, self._rows] = np.arange(len(self._rows))
        self._entry_of[self._rows, self._columns] = np.arange(len(self._rows))

        of_pairs = np.broadcast_to(letters, (self._count, 2))
        strings = [Strings(np.arange(self._count), qubits[pairs.T], of_pairs, np.ones(self._count))]
        for letter in dict.fromkeys(letters) if connected else ():
            owners = sum(map(len, strings)) + np.arange(size)
            strings.append(
                Strings(owners, qubits[:, None], np.full((size, 1), letter), np.ones(size))
            )
        shape = (sum(map(len, strings)),)
        self._table = Observables.from_strings(width, shape, (s.in_qubit_order() for s in strings))

    def matrix(self, records: Records, options: Options) -> Estimates:
        try:
            found = estimate_point(records, self._table, options, are_alike=True).estimates
        except InvisibleObservableError as error:
            raise InvisibleObservableError(
                f"These records do not determine {''.join(LETTERS[i] for i in self._letters)} on "
                "every pair of qubits. Measure along those letters, or name only qubits that were "
                "read with qubits=[...]. Two different letters need a rotation for each qubit. "
                f"{str(error).splitlines()[0]}"
            ) from None
        pairs = np.arange(self._count)
        products = sparse(pairs, pairs, 1.0, (len(self._rows), len(found)))
        values = products @ found.values
        values[self._count :] = self._is_symmetric
        if self._connected:
            entries = self._less_means(found, products, values)
        else:
            entries = found.mapped(products, values)
        return entries.take(self._entry_of.ravel())

    def _less_means(self, found: Estimates, products: Array, values: Array) -> Estimates:
        """C = ⟨a b⟩ − α β + Cov(α, β), for the estimates α and β of the means."""
        first = self._count + self._rows
        second = len(found) - len(self._entry_of) + self._columns
        alpha, beta = found.values[first], found.values[second]
        means = found.take(slice(self._count, None))
        noise = means.covariance_of_shots() + np.diag(means.variances.of_calibration)
        values = values - alpha * beta + noise[first - self._count, second - self._count]
        entries = np.arange(len(values))
        jacobian = products - sparse(entries, first, beta, products.shape)
        jacobian -= sparse(entries, second, alpha, products.shape)
        connected = found.mapped(jacobian, values)
        shifts = found.bias_bounds[first] * found.bias_bounds[second]
        return connected.changed(bias_bounds=connected.bias_bounds + shifts)
