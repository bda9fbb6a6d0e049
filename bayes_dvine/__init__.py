"""Bayesian D-vine copula models for repeated measurements."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_dvine.errors import DataError, DataWarning, FitWarning, SpecError

if TYPE_CHECKING:
    pass

__version__ = "0.1.0"

# Names load on first use, so that importing the package does not wait for PyMC.
_HOMES: dict[str, str] = {}
_SUBMODULES = ("datasets",)

__all__ = ["DataError", "DataWarning", "FitWarning", "SpecError"]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
