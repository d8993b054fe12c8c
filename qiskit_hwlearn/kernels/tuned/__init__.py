"""Tuned kernels: generalised least squares, with the covariances that a state is expected to have.

In setting v let C_v be the covariance of the features, and M_v the map from the unknowns of the
state to their means. The estimate Σ_v n_v w_vᵀ (mean features) is unbiased if Σ n_v M_vᵀ w_v = o,
and has the variance Σ n_v w_vᵀ C_v w_v. That is least for (Aitken 1936)

    w_v = C_v⁻¹ M_v λ,   with   (Σ n_v M_vᵀ C_v⁻¹ M_v) λ = o.

No C appears in the condition, so a wrong one costs variance and brings no bias.
"""
