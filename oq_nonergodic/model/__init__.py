"""The statistical model: a residual is a sum of terms, each a covariate times a Gaussian field."""
