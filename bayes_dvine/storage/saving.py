"""Turns a fit into the groups of its file."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pandas as pd
import xarray as xr

from bayes_dvine import compat
from bayes_dvine.errors import SpecError
from bayes_dvine.parameters.parameter import Label
from bayes_dvine.results.fitted_vine import FittedVine
from bayes_dvine.storage import netcdf
from bayes_dvine.storage.specification import Record, pack_model
from bayes_dvine.storage.tables import pack_table

_ARVIZ_GROUPS = ("posterior", "sample_stats", "observed_data", "log_likelihood")


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit, with ArviZ's groups beside it if it has draws."""
    groups = _pack_fit(fit, netcdf.HOME)
    if fit.method == "nuts":
        held = (name for name in _ARVIZ_GROUPS if name in fit.idata)
        groups |= {f"/{name}": compat.group(fit.idata, name) for name in held}
    netcdf.write(groups, path)


def _pack_fit(fit: Any, home: str) -> dict[str, xr.Dataset]:
    likelihood, panel = fit._likelihood, fit.model._panel
    record: Record = {
        "model": pack_model(fit.model),
        "method": fit.method,
        "designs": design_columns(panel),
        "parameters": _names(likelihood.labels),
        "notes": fit.notes,
    }
    arrays = {"subject_loglik": ("subject", likelihood.per_subject(fit._free[0]))}
    tables = {
        "data": panel.table.set_axis(panel.index),
        "summary": pd.DataFrame(fit.summary()),
    }
    if isinstance(fit._fitted, FittedVine):
        record["structure"] = [
            {"tree": site.tree, "first": site.first, "length": site.length, "family": family.name}
            for site, family in likelihood.dependence.families.items()
        ]
        record["two_stage"] = [[*label, value] for label, value in fit._fitted.start.items()]
        tables |= {"edges": fit.edges, "selection": fit.selection}
    groups = {}
    if fit.method == "nuts":
        sample = fit._sample
        arrays["values"] = ("chain", "draw", "parameter"), sample.free
        record["sampling_seconds"], tables["diagnostics"] = sample.seconds, fit._diagnostics
        record["interrupted"] = sample.interrupted
        statistics = {name: (("chain", "draw"), x) for name, x in sample.statistics.items()}
        groups[f"{home}/sampler"] = xr.Dataset(statistics)
    else:
        estimate = fit._estimate
        arrays["values"] = "parameter", estimate.values
        arrays["covariance"] = ("parameter", "other_parameter"), estimate.covariance
        record["converged"] = bool(estimate.converged)
        record["at_bound"], record["held"] = _names(estimate.at_bound), _names(estimate.held)
    with suppress(SpecError):  # Imputed gaps and partial pooling have none.
        arrays["loglik"] = (), fit.loglik
    text = json.dumps(record, ensure_ascii=False, allow_nan=False, default=lambda x: x.item())
    groups[home] = xr.Dataset(arrays, attrs={"record": text})
    return groups | {f"{home}/{name}": pack_table(table) for name, table in tables.items()}


def design_columns(panel: Any) -> dict[str, list[str]]:
    """Return how each formula was coded."""
    designs = panel.designs | ({"tau": panel.pair} if panel.pair else {})
    return {name: list(design.columns) for name, design in designs.items()}


def _names(labels: Iterable[Label]) -> list[str]:
    return [str(label) for label in labels]
