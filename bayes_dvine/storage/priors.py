"""Users' priors as the name of a PyMC distribution and the arguments of its `.dist`."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import pymc as pm
from pymc.pytensorf import constant_fold

# What a distribution's graph holds, in order: an argument, its reciprocal, or always 0.
DISTRIBUTIONS = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Exponential": ("scale",),
    "Flat": (),
    "Gamma": ("alpha", "1/beta"),
    "Gumbel": ("mu", "beta"),
    "HalfCauchy": ("beta",),
    "HalfFlat": (),
    "HalfNormal": ("0", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Kumaraswamy": ("a", "b"),
    "Laplace": ("mu", "b"),
    "LogNormal": ("mu", "sigma"),
    "Logistic": ("mu", "s"),
    "Normal": ("mu", "sigma"),
    "Pareto": ("alpha", "m"),
    "SkewNormal": ("mu", "sigma", "alpha"),
    "StudentT": ("nu", "mu", "sigma"),
    "Triangular": ("lower", "c", "upper"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
    "Wald": ("mu", "lam", "alpha"),
    "Weibull": ("alpha", "beta"),
}


def pack_prior(prior: Any) -> dict[str, Any] | None:
    """Describe one of `DISTRIBUTIONS`, perhaps truncated. Any other gives None."""
    op, inputs = prior.owner.op, prior.owner.inputs
    truncated = isinstance(op, pm.Truncated.rv_type)
    base = op.base_rv_op if truncated else op
    name = next((k for k in DISTRIBUTIONS if isinstance(base, getattr(pm, k).rv_type)), None)
    if name is None:
        return None
    held = [x for x in inputs if getattr(x.type, "ndim", None) == 0]  # not the size or generator
    numbers = [
        float(x) for x in constant_fold(held, raise_not_constant=False) if not hasattr(x, "owner")
    ]
    roles = DISTRIBUTIONS[name]
    if len(numbers) != len(roles) + 2 * truncated:
        return None
    arguments = {}
    for role, number in zip(roles, numbers, strict=False):
        if role == "0" and number:
            return None
        if role != "0" and isfinite(number):
            arguments[role.removeprefix("1/")] = 1 / number if role.startswith("1/") else number
    record: dict[str, Any] = {"distribution": name, "arguments": arguments}
    if truncated:
        record["truncated"] = [end if isfinite(end) else None for end in numbers[-2:]]
    return record


def unpack_prior(record: Mapping[str, Any]) -> Any:
    """Invert `pack_prior`."""
    name = record["distribution"]
    allowed = [role.removeprefix("1/") for role in DISTRIBUTIONS[name]]
    given = record["arguments"]
    prior = getattr(pm, name).dist(**{k: float(given[k]) for k in allowed if k in given})
    if "truncated" in record:
        lower, upper = (None if end is None else float(end) for end in record["truncated"])
        return pm.Truncated.dist(prior, lower=lower, upper=upper)
    return prior
