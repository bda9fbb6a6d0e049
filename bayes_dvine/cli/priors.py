"""Reads a prior such as `age=Normal(0, 1)` without running it."""

import ast
import re
from typing import Any

import pymc as pm

from bayes_dvine.errors import SpecError, suggest
from bayes_dvine.storage.priors import DISTRIBUTIONS

# A parameter's own name may hold "=", as bs(x, df=4)[1] does.
_PRIOR = re.compile(r"(?P<name>.+?)=\s*(?P<call>(?P<distribution>\w+)\([^()]*\))\s*")


def parse_prior(text: str) -> tuple[str, Any]:
    """Return the parameter's name and the PyMC distribution."""
    mistake = f'Cannot read --prior "{text}". Write it like "age=Normal(mu=0, sigma=1)".'
    if not (match := _PRIOR.fullmatch(text)):
        raise SpecError(mistake)
    if (name := match["distribution"]) not in DISTRIBUTIONS:
        raise SpecError(f"Unknown distribution {name!r} in --prior. {suggest(name, DISTRIBUTIONS)}")
    try:
        call: Any = ast.parse(match["call"], mode="eval").body
        numbers = [float(ast.literal_eval(x)) for x in call.args]
        named = {x.arg: float(ast.literal_eval(x.value)) for x in call.keywords}
        return match["name"].strip(), getattr(pm, name).dist(*numbers, **named)
    except (SyntaxError, TypeError, ValueError) as error:
        raise SpecError(mistake) from error
