"""Runs PyTensor graphs without compiling each one.

A graph is translated, in milliseconds, into instructions for one small vector machine that Numba
compiles once per installation. `docs/architecture.md` describes the stages.
"""
