"""Values and variances of estimates Σ w f, from sums of the features f.

Shots are independent, so the variance is the sum over shots of the squared residual
Σ_terms w (f − mean of f). The mean is that of the shot's cell, and the residual is scaled by
1 / √(1 − h), where the leverage h is the shot's own part in that mean: 1 / n in a cell of n shots.
This is the HC2 of MacKinnon and White (1985). The modules differ in what a cell is.

Where an observable has one term, the squared residuals are expanded into Σ f and Σ f², which
spares a pass over the shots.
"""
