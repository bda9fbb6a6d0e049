"""Likelihoods, and the ways to fit them."""
