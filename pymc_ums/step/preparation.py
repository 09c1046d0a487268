"""All that is read from a model before its steps are made."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.reading import selection
from pymc_ums.reading.model_target import ModelTarget
from pymc_ums.reading.spellings import PointMap
from pymc_ums.reading.spellings.equivalence import check
from pymc_ums.reading.spellings.rebuilding import quoted
from pymc_ums.step.translation import Translator

_log = logging.getLogger("pymc.ums")


class Part(NamedTuple):
    """What one step moves."""

    target: ModelTarget
    translator: Translator


def prepare(
    model: Model,
    allowed: Sequence[Variable],
    explicit: bool,
    method: str,
    compile_kwargs: dict[str, Any] | None,
) -> list[Part]:
    """A part for each path among ``allowed``. See `selection.assign` for ``explicit``."""
    respelling, groups = selection.read(model, allowed, explicit)
    points, parts = PointMap(respelling.stages, compile_kwargs), []
    with respelling.naming():
        for structure, own in groups:
            lanes = method == "paper" and not structure.law.varying
            target = ModelTarget(structure, own, compile_kwargs, lanes)
            parts.append(Part(target, Translator(respelling, points, [structure.path], own)))
        check(respelling, points)
    names = {rv.name for rv in allowed}
    left = [rv for rv in selection.left_out(groups) if rv.name in names]
    if left and not explicit:
        _log.info(
            "UnifiedMixtureStep leaves %s to NUTS, which moves so many coordinates better.",
            quoted(left),
        )
    return parts
