"""Raw shots along X, Y and Z: each string is read from the shots that match it, by popcounts."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..controls.channel import match_odds
from ..controls.space import Space
from ..controls.visibility import Hidden
from ..observables.strings import Strings
from ..observables.table import Observables
from .few_shots import FEW_SHOTS, doubt
from .scatter import MANY_DRAWS, Estimates, Scatter, over_draws
from .shots import PauliShots, Shots


class PauliEngine:
    """The fitted kernel, which here is the mean over matching shots."""

    def __init__(self, shots: Shots, paulis: PauliShots) -> None:
        self._shots, self._paulis = shots, paulis
        self.num_samples = len(shots)

    def is_quick(self, table: Observables) -> Array:
        return table.count_strings() == 1

    def quick(self, table: Observables, hidden: Hidden, errors: bool) -> Estimates:
        found = Estimates.zeros(len(table))
        for batch in table.strings:
            strings, matched, means = self._means(batch, hidden)
            owners, squares = strings.owners, strings.coeffs**2
            found.values[owners] = strings.coeffs * means
            found.seen[owners] = squares * (1 - means**2) / np.maximum(matched - 1, 1)
            found.unknown[owners] = squares * (matched == 1)
            shown, worst = found.variances[owners], squares / matched
            few = matched < FEW_SHOTS
            noise = few / np.maximum(matched - 1, 1)
            found.doubted[owners] = doubt(shown, worst, few, worst, noise)
        return found

    def scatter(self, table: Observables, hidden: Hidden) -> Scatter:
        values, once, worst, most, sparse, flat = np.zeros((6, len(table)))
        shares = self._blank(len(table))
        lone, cells = [], []
        for batch in table.strings:
            strings, matched, means = self._means(batch, hidden)
            np.add.at(values, strings.owners, strings.coeffs * means)
            sizes = np.abs(strings.coeffs) / np.sqrt(matched)
            np.add.at(worst, strings.owners, sizes)
            np.maximum.at(most, strings.owners, matched)
            rare = (matched > 1) & (matched < FEW_SHOTS)
            np.add.at(sparse, strings.owners, rare * sizes**2)
            np.maximum.at(flat, strings.owners, rare * (np.abs(means) == 1) * sizes**2)
            cells.append((strings.owners[rare], sizes[rare] ** 2, matched[rare] - 1))
            scales = strings.coeffs / np.sqrt(matched * np.maximum(matched - 1, 1))
            self._add(strings, scales[:, None] * ([1, -1] - means[:, None]), shares)
            lone.append(strings.take(matched == 1))
        if any(map(len, lone)):
            unknown = self._blank(len(table))
            for strings in lone:
                self._add(strings, np.outer(np.abs(strings.coeffs), [1, 1]), unknown)
            once = (unknown * (unknown + 2 * np.abs(shares))).sum(axis=1)
        seen, noise = np.einsum("ij,ij->i", shares, shares), np.zeros(len(table))
        shares[seen <= 1e-24 * worst**2] = 0
        for owners, variances, freedom in cells:
            np.add.at(noise, owners, (variances / sparse[owners]) ** 2 / freedom)
        doubted = doubt(seen + once, worst**2, most < FEW_SHOTS, sparse, noise)
        # A string whose few shots all agree is doubted no less in a sum than on its own.
        return Scatter(values, shares[:, : len(self._shots)], once, np.maximum(doubted, flat))

    def _means(self, strings: Strings, hidden: Hidden) -> tuple[Strings, Array, Array]:
        """Return the strings that some shot saw, how many did, and their mean parities."""
        from . import loops

        words, supports, masks, rows = self._arguments(strings)
        counts = np.zeros((len(strings), 2))
        loops.in_threads(
            lambda part: loops.count_matched(
                words, supports[part], masks, rows[part], counts[part]
            ),
            len(strings),
            len(strings) * words.shape[1],
        )
        seen = counts[:, 0] > 0
        hidden.add(strings.take(~seen))
        matched, odd = counts[seen].T
        return strings.take(seen), matched, (matched - 2 * odd) / matched

    def _add(self, strings: Strings, values: Array, totals: Array) -> None:
        from . import loops

        arguments = (*self._arguments(strings), values, strings.owners.astype(np.intp), totals)
        loops.in_threads(
            lambda words: loops.add_where_matched(*arguments, words.start, words.stop),
            self._paulis.words.shape[1],
            len(strings) * len(self._shots) / 8,
        )

    def _arguments(self, strings: Strings) -> tuple[Array, Array, Array, Array]:
        supports = np.ascontiguousarray(strings.qubits, dtype=np.intp)
        rows = 3 * self._paulis.zone_of[supports].astype(np.intp) + strings.letters
        return self._paulis.words, supports, self._paulis.masks, rows

    def _blank(self, rows: int) -> Array:
        return np.zeros((rows, 64 * self._paulis.words.shape[1]))


class PauliShadowEngine(PauliEngine):
    """Classical shadows: each matching shot counts as one over the chance of a match."""

    def __init__(self, shots: Shots, paulis: PauliShots, space: Space) -> None:
        super().__init__(shots, paulis)
        self._space, self.num_draws = space, int(np.count_nonzero(shots.counts))

    def is_quick(self, table: Observables) -> Array:
        one_shot_each = len(self._shots) == self.num_draws >= MANY_DRAWS
        return super().is_quick(table) & one_shot_each

    def quick(self, table: Observables, hidden: Hidden, errors: bool) -> Estimates:
        found, total = Estimates.zeros(len(table)), len(self._shots)
        for batch in table.strings:
            strings, matched, means = self._means(batch, hidden)
            weights, sums = self._weights(strings), matched * means
            found.values[strings.owners] = weights * sums
            found.seen[strings.owners] = weights**2 * (matched * total - sums**2) / (total - 1)
        return found

    def scatter(self, table: Observables, hidden: Hidden) -> Scatter:
        values = self._blank(len(table))
        for batch in table.strings:
            strings = self._means(batch, hidden)[0]
            self._add(strings, np.outer(self._weights(strings), [1, -1]), values)
        shots, used = self._shots, self._shots.counts > 0
        totals = [
            np.bincount(shots.setting_of, row[: len(shots)], len(used))[used] for row in values
        ]
        return over_draws(np.array(totals) / shots.counts[used], table)

    def _weights(self, strings: Strings) -> Array:
        return strings.coeffs / (np.asarray(match_odds(self._space, strings)) * self.num_draws)
