"""Regression margins: a distribution per file, and what ties one to a design."""
