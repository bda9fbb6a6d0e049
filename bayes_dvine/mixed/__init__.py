"""The covariance of a linear mixed model: random effects, errors, and its factorisation."""
