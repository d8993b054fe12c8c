"""The collective spin J = ½ Σ σ: its mean, its covariance and its squeezing."""
