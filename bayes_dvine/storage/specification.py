"""A model's arguments as JSON, and the model again from those and its data."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayes_dvine.data.formulas import check_safe, formula_context
from bayes_dvine.errors import SpecError
from bayes_dvine.margins.spec import Margin
from bayes_dvine.models.dvine import DVineModel
from bayes_dvine.vine.spec import Vine

Record = dict[str, Any]

# Spelled out, so that a new argument cannot slip into the format unnoticed.
_LAYOUT = ("subject", "time", "visit", "max_visits")
_VINE = ("criterion", "independence_level", "truncation", "across_lengths", "stationary", "tau")
_SEQUENCES = {"list": list, "tuple": tuple, "array": np.array}


@dataclass(frozen=True)
class Supplied:
    """What the caller of `load` adds to a file: trust, and the code that a file cannot hold."""

    trusted: bool
    context: Mapping[str, Any]
    margin: Any
    priors: Mapping[str, Any]


def pack_model(model: Any) -> Record:
    """Return every argument but the data. Defaults are written too, since they may change."""
    panel = model._panel
    record = {"kind": type(model).__name__, "formula": model.formula}
    record |= {name: getattr(panel.layout, name) for name in _LAYOUT}
    record["context"] = {name: _pack_constant(value) for name, value in panel.context.items()}
    record["priors"] = {}
    if model.priors:
        from bayes_dvine.storage.priors import pack_prior  # Only priors wait for PyMC.

        record["priors"] = {name: pack_prior(prior) for name, prior in model.priors.items()}
    vine, families = model.vine, model.vine.families
    if isinstance(families, Mapping):
        families = {f"{first},{last}": name for (first, last), name in families.items()}
    dist = model.margin.dist if isinstance(model.margin.dist, str) else None
    return record | {
        "margin": {"dist": dist, "scale": model.margin.scale, "link": model.margin.link},
        "vine": {"families": families} | {name: getattr(vine, name) for name in _VINE},
        "gaps": model.gaps,
    }


def unpack_model(record: Record, data: pd.DataFrame, supplied: Supplied) -> Any:
    """Build the model again. No formula is evaluated before it is found safe, or trusted."""
    if not supplied.trusted:
        _require_safe(record, data)
    _require_supplied(record, supplied)
    context = {
        name: supplied.context[name] if value is None else _unpack_constant(value)
        for name, value in record["context"].items()
    }
    arguments = {name: record[name] for name in _LAYOUT}
    if record["priors"]:
        from bayes_dvine.storage.priors import unpack_prior

        arguments["priors"] = {
            name: supplied.priors[name] if prior is None else unpack_prior(prior)
            for name, prior in record["priors"].items()
        }
    margin, families = record["margin"], record["vine"]["families"]
    if isinstance(families, Mapping):
        families = {tuple(map(int, edge.split(","))): name for edge, name in families.items()}
    arguments |= {
        "margin": Margin(
            margin["dist"] or supplied.margin, scale=margin["scale"], link=margin["link"]
        ),
        "vine": Vine(families, **{name: record["vine"][name] for name in _VINE}),
        "gaps": record["gaps"],
    }
    with formula_context(context):
        return DVineModel(record["formula"], data, **arguments)


def code_needed(record: Record) -> dict[str, list[str]]:
    """Return the names of what a record could not hold, by the argument of `load` for them."""
    needed = {
        argument: [name for name, value in record[argument].items() if value is None]
        for argument in ("context", "priors")
    }
    needed["margin"] = ["margin"] if record["margin"]["dist"] is None else []
    return {argument: names for argument, names in needed.items() if names}


def _require_supplied(record: Record, supplied: Supplied) -> None:
    lacking = []
    for argument, names in code_needed(record).items():
        given = getattr(supplied, argument)
        if argument == "margin":
            lacking += ["margin=..."] * (given is None)
        elif any(name not in given for name in names):
            lacking.append(f"{argument}={{{', '.join(f'{name!r}: ...' for name in names)}}}")
    if lacking:
        raise SpecError(
            "This fit used code of your own, which a file cannot hold. Pass the same again: "
            f"load(path, {'trusted=True, ' * supplied.trusted}{', '.join(lacking)})."
        )


def _require_safe(record: Record, data: pd.DataFrame) -> None:
    formulas = [record["formula"], record["margin"]["scale"], record["vine"]["tau"]]
    advice = "If you know where the file came from, load it with trusted=True."
    for formula in filter(None, formulas):
        try:
            check_safe(formula, data.columns)
        except SpecError as error:
            raise SpecError(f"{error} {advice}") from error
    for value in record["context"].values():
        if isinstance(value, Mapping) and "module" in value:
            raise SpecError(f"A formula would import the module {value['module']!r}. {advice}")


def _pack_constant(value: Any) -> Any:
    """Return a name's value if it is data, the name of a module, or else None."""
    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    if isinstance(value, np.generic) and value.dtype.kind in "bifU":
        value = value.item()
    if type(value) in (bool, int, str) or (type(value) is float and np.isfinite(value)):
        return value
    kind = {list: "list", tuple: "tuple", np.ndarray: "array"}.get(type(value))
    if kind and getattr(value, "ndim", 1) and None not in (items := [*map(_pack_constant, value)]):
        return None if any(isinstance(x, ModuleType) for x in value) else {kind: items}
    return None


def _unpack_constant(value: Any, *, inner: bool = False) -> Any:
    if not isinstance(value, Mapping):
        return value
    [(kind, content)] = value.items()
    if kind == "module" and not inner:
        return import_module(content)
    return _SEQUENCES[kind]([_unpack_constant(item, inner=True) for item in content])  # type: ignore[operator]
