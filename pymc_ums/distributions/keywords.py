"""Refuse unknown keywords, which PyMC and PyTensor would pass along and drop."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

from pymc.distributions.distribution import Distribution
from pytensor.tensor.random.op import RandomVariable


def _keywords(function: Callable[..., Any]) -> set[str]:
    parameters = inspect.signature(function).parameters.values()
    named = {x.name for x in parameters if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)}
    return named - {"self", "cls", "dist_params"}


_OF_DIST = _keywords(Distribution.dist) | _keywords(RandomVariable.__call__)
_OF_NAMED = _keywords(Distribution.__new__)
_EXPLAINED_BY_PYMC = {"dims", "initval"}


def check_keywords(cls: Any, given: Iterable[str], name: str | None = None) -> None:
    """Raise a TypeError at a keyword that `cls` does not take; with no `name`, its ``.dist``."""
    own = _keywords(cls.dist)
    known = own | _OF_DIST | (_EXPLAINED_BY_PYMC if name is None else _OF_NAMED)
    unknown = [keyword for keyword in given if keyword not in known]
    if not unknown:
        return
    if unknown[0] in _OF_NAMED:
        remedy = f"It belongs to a named variable, {cls.__name__}(name, ...)."
    elif close := difflib.get_close_matches(unknown[0], known, n=1):
        remedy = f"Did you mean '{close[0]}'?"
    else:
        remedy = f"Besides PyMC's own, it takes {', '.join(sorted(own))}."
    who = f"{cls.__name__}.dist" if name is None else f"Variable '{name}': {cls.__name__}"
    listed = ", ".join(map(repr, unknown))
    raise TypeError(f"{who} got an unexpected keyword argument {listed}. {remedy}")


def strict(dist: Callable[..., Any]) -> Callable[..., Any]:
    """Check the keywords of a ``dist`` before Python complains of the argument that was meant."""

    @functools.wraps(dist)
    def checked(cls: Any, *args: Any, **kwargs: Any) -> Any:
        check_keywords(cls, kwargs)
        return dist(cls, *args, **kwargs)

    return checked
