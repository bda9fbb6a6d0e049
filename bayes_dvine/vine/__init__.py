"""The D-vine: its specification, its structure and the recursion over its trees."""
