"""Pair-copula families, a file each, and their rotations."""
