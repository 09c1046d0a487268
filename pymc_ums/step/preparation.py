"""All that is read from a model before its steps are made."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.reading import selection
from pymc_ums.reading.scalar_target import ScalarTarget
from pymc_ums.reading.spellings import PointMap
from pymc_ums.reading.spellings.equivalence import check
from pymc_ums.reading.spellings.rebuilding import quoted
from pymc_ums.reading.targets import Reading, read_targets
from pymc_ums.reading.vector.target import VectorTarget
from pymc_ums.step.translation import Translator

_log = logging.getLogger("pymc.ums")


class Part(NamedTuple):
    """What one step moves."""

    target: ScalarTarget | VectorTarget
    translator: Translator


def prepare(
    model: Model,
    allowed: Sequence[Variable],
    explicit: bool,
    method: str,
    compile_kwargs: dict[str, Any] | None,
) -> list[Part]:
    """A part for each scalar path, and each block, among ``allowed``. See `read_targets`."""
    readings = read_targets(model, allowed, explicit, method == "paper", compile_kwargs)
    maps: dict[int, PointMap] = {}
    parts = []
    for respelling, target, paths, others in readings:
        if id(respelling) not in maps:
            maps[id(respelling)] = PointMap(respelling.stages, compile_kwargs)
            with respelling.naming():
                check(respelling, maps[id(respelling)])
        parts.append(Part(target, Translator(respelling, maps[id(respelling)], paths, others)))
    if not explicit:
        taken = {model.values_to_rvs[x].name for part in parts for x in part.translator.vars}
        _announce([rv for rv in allowed if rv.name not in taken], readings)
    return parts


def _announce(left: Sequence[Variable], readings: Sequence[Reading]) -> None:
    """One line for all of ``left`` that bear on a path, or that nearly make up one."""
    near = {
        name
        for x in readings
        for rv in selection.left_out([(x.target.structure, [])])
        for name in x.respelling.made_from(rv.name)
    }
    notes = {
        rv: note
        for x in readings
        for note in x.respelling.notes
        for rv in left
        if quoted([rv]) in note
    }
    if named := [rv for rv in left if rv.name in near or rv in notes]:
        why = (
            f". {next(iter(notes.values()))}"
            if notes
            else ", which moves so many coordinates better."
        )
        _log.info("UnifiedMixtureStep leaves %s to NUTS%s", quoted(named), why)
