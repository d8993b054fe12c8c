"""Principal components of the patch kernel. Importing this module needs scikit-learn."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from .._arrays import Array
from .._checks import import_extra, one_of, positive_number, whole_number

if TYPE_CHECKING:
    from sklearn import base, decomposition
    from sklearn.utils import validation
else:
    base = import_extra("sklearn.base", "phases")
    decomposition = import_extra("sklearn.decomposition", "phases")
    validation = import_extra("sklearn.utils.validation", "phases")

_SCAN_FACTORS = np.geomspace(1, 32, 11)


class PatchKernelPCA(
    base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator
):
    r"""A scikit-learn transformer from states' patch features to a few coordinates each.

    With :math:`o^s_\alpha` the features of patch :math:`\alpha` in state :math:`s`, the kernel of
    Van Kirk, Cotler, Huang and Lukin (arXiv:2212.06084, Appendix G.3) is

    .. math::

        K_{st} = \operatorname{mean}_\alpha \exp(\lambda\, o^s_\alpha \cdot o^t_\alpha), \qquad
        K'_{st} = K_{st} / \sqrt{K_{ss} K_{tt}}.

    A state's coordinates are the principal components of its row of :math:`K'`, taken against the
    fitted states. No labels are used. The input has shape (states, patches, features): a list
    with the :func:`~qiskit_hwlearn.patch_features` of each state will do.

    Args:
        n_components: The number of coordinates.
        scale: λ, or how to choose it. With ``"paper"``, 1/λ is three times the mean of the inner
            products, over all patches and all pairs of fitted states. ``"scan"`` tries 1 to 32
            times that λ and keeps the one at which the first component looks most like two
            clusters. It uses no labels either, and assumes that there are two families.

    Attributes:
        scale_: The λ in use.
        features_: The features of the fitted states.
        explained_variance_ratio_: Each component's share of the variance.

    Example:
        >>> features = [[[1, 1.0]], [[1, 0.9]], [[1, 0.0]], [[1, 0.1]]]
        >>> pca = PatchKernelPCA().fit(features)
        >>> new = pca.transform([[[1, 0.95]]])
        >>> (pca.transform(features) * new > 0).ravel().tolist()
        [True, True, False, False]
    """

    def __init__(self, n_components: int = 1, *, scale: float | str = "paper") -> None:
        self.n_components = n_components
        self.scale = scale

    def fit(self, X: ArrayLike, y: Any = None) -> PatchKernelPCA:
        """Find λ and the components from two or more states.

        Args:
            X: Shape (states, patches, features), with more states than ``n_components``.
            y: Ignored. Pipelines of scikit-learn pass it.

        Returns:
            This transformer, with ``scale_``, ``features_`` and ``explained_variance_ratio_`` set.
        """
        features = _read_features(X)
        if len(features) < 2:
            raise ValueError(
                f"Fitting needs at least two states, got {len(features)}. "
                "To place one state among others, fit on those and call transform."
            )
        count = whole_number(self.n_components, "n_components")
        if count >= len(features):
            raise ValueError(
                f"n_components={count} needs at least {count + 1} states, got {len(features)}. "
                "Ask for fewer components."
            )
        if not np.ptp(features, axis=0).any():
            raise ValueError(
                f"All {len(features)} states have the same features, so there is no direction "
                "in which they vary. Give the features of different states."
            )
        scale = _choose_scale(self.scale, features)
        # The full solver is deterministic, and the matrix has only one row for each state.
        pca = decomposition.PCA(count, svd_solver="full")
        self._pca = pca.fit(_normalised_kernel(features, features, scale))
        self._n_features_out = count
        self.scale_ = scale
        self.features_ = features
        self.explained_variance_ratio_ = pca.explained_variance_ratio_
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Place states, fitted or new, along the principal components.

        Args:
            X: Shape (states, patches, features), with the patches and features of the fitted
                states.

        Returns:
            The coordinates, shape (states, components). Those of the fitted states have mean zero.
        """
        kernel = self.kernel(X)
        return self._pca.transform(kernel)

    def kernel(self, X: ArrayLike) -> Array:
        """Compute K' between these states and the fitted ones.

        Args:
            X: Shape (states, patches, features), with the patches and features of the fitted
                states.

        Returns:
            Shape (states, fitted states). Entries lie between 0 and 1, and are 1 for equal
            features.
        """
        validation.check_is_fitted(self)
        features = _read_features(X)
        if features.shape[1:] != self.features_.shape[1:]:
            raise ValueError(
                f"These states have (patches, features) = {features.shape[1:]}, but the fitted "
                f"ones have {self.features_.shape[1:]}. Use the same patches and control for all."
            )
        return _normalised_kernel(features, self.features_, self.scale_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags


def _choose_scale(choice: float | str, features: Array) -> float:
    if isinstance(choice, Real):
        return positive_number(choice, "scale")
    one_of(choice, "scale, unless it is a number,", ("paper", "scan"))
    if choice == "paper":
        return _paper_scale(features)
    scales = _paper_scale(features) * _SCAN_FACTORS
    scores = [_two_cluster_score(_normalised_kernel(features, features, s)) for s in scales]
    # Rounding lets a tie go to the smallest λ.
    return float(scales[np.round(scores, 9).argmax()])


def _two_cluster_score(kernel: Array) -> float:
    """The share of the first component's variance that lies between its two best clusters.

    It is multiplied by the component's lead over the second, which vanishes when λ is so large
    that each state resembles only itself.
    """
    vectors, values, _ = np.linalg.svd(kernel - kernel.mean(axis=0))
    if values[0] == 0:
        return 0.0
    count = len(kernel)
    below = np.arange(1, len(kernel))
    between = np.sort(vectors[:, 0]).cumsum()[:-1] ** 2 * count / (below * (count - below))
    return float(between.max() * (1 - (values[1] / values[0]) ** 2))


def _paper_scale(features: Array) -> float:
    # The mean of the inner products over pairs is the squared length of the mean.
    mean_product = np.square(features.mean(axis=0)).sum(axis=1).mean()
    if mean_product <= 1e-24 * np.square(features).mean():
        raise ValueError(
            "The features average to zero over the states, so the rule for λ divides by zero. "
            "Keep the identity feature and do not centre the features, or pass scale=...."
        )
    return float(1 / (3 * mean_product))


def _normalised_kernel(left: Array, right: Array, scale: float) -> Array:
    # Normalising inside the exponent keeps it at or below zero, so no λ can overflow.
    left_log, right_log = (
        logsumexp(scale * np.square(side).sum(axis=2), axis=1) for side in (left, right)
    )
    offset = (left_log[:, None] + right_log) / 2
    kernel = np.zeros_like(offset)
    for patch in range(left.shape[1]):
        kernel += np.exp(scale * left[:, patch] @ right[:, patch].T - offset)
    return kernel


def _read_features(states: Any) -> Array:
    try:
        arrays = [np.asarray(state).astype(float, casting="same_kind") for state in states]
    except (TypeError, ValueError) as error:
        raise ValueError(
            "The states must be real arrays of shape (patches, features), such as the results "
            f"of patch_features: {error}"
        ) from None
    if not arrays:
        raise ValueError("Got no states. Fitting needs at least two, and transform at least one.")
    for number, array in enumerate(arrays):
        if array.ndim != 2 or not array.size:
            raise ValueError(
                f"State {number} has shape {array.shape}, not (patches, features). Give a list "
                "of results of patch_features, also for a single state."
            )
        if array.shape != arrays[0].shape:
            raise ValueError(
                f"The states have unequal patches: (patches, features) is {arrays[0].shape} for "
                f"state 0 and {array.shape} for state {number}. Use the same patches and "
                "control for all."
            )
        if not np.isfinite(array).all():
            raise ValueError(f"State {number} holds NaN or infinity. Features must be finite.")
    return np.stack(arrays)
