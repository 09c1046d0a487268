"""Read a model as targets: a scalar one for each path that can have one, and else a block."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading import selection
from pymc_ums.reading.paths import PATH_OPS
from pymc_ums.reading.scalar_target import ScalarTarget
from pymc_ums.reading.spellings import Respelling, respell
from pymc_ums.reading.vector import membership
from pymc_ums.reading.vector.membership import Block
from pymc_ums.reading.vector.target import TooWideError, VectorTarget

MOST_AS_PARAMETERS = 12
"""Gaussian coordinates. Up to here they move well beside a scalar path, which is cheaper."""


class Reading(NamedTuple):
    """What one step moves, in the variables of the respelt model."""

    respelling: Respelling
    target: ScalarTarget | VectorTarget
    paths: list[Variable]
    others: list[Variable]


def read_targets(
    model: Model,
    allowed: Sequence[Variable],
    explicit: bool,
    paper: bool = False,
    compile_kwargs: dict[str, Any] | None = None,
) -> list[Reading]:
    """See `selection.assign` for ``explicit``. The ``paper``'s method takes scalar paths only."""
    groups, refusal = None, None
    try:
        respelling, groups = selection.read(model, allowed, explicit)
        if paper or not _calls_for_a_block(groups):
            return _scalar(respelling, groups, paper, compile_kwargs)
    except UnsupportedModelError as error:
        if paper:
            raise
        groups, refusal = None, error
    try:
        if found := _with_blocks(model, allowed, explicit, compile_kwargs):
            return found
    except UnsupportedModelError:
        if groups is None:
            raise
    if groups is None:
        raise refusal or UnsupportedModelError("UnifiedMixtureStep found no latent path.")
    return _scalar(respelling, groups, paper, compile_kwargs)  # each path in turn


def _scalar(
    respelling: Respelling,
    groups: Sequence[selection.Group],
    paper: bool,
    compile_kwargs: dict[str, Any] | None,
) -> list[Reading]:
    with respelling.naming():
        return [
            Reading(
                respelling,
                ScalarTarget(structure, own, compile_kwargs, paper and not structure.law.varying),
                [structure.path],
                own,
            )
            for structure, own in groups
        ]


def _calls_for_a_block(groups: Sequence[selection.Group]) -> bool:
    """Do observations tie two paths together, or many Gaussian effects to one?"""
    structures = [structure for structure, _ in groups]
    if any({a.path, *a.children} & {b.path, *b.children} for a, b in combinations(structures, 2)):
        return True
    for structure in structures:
        parents = set().union(*map(structure.parents, (structure.path, *structure.children)))
        gaussian = [
            rv
            for rv in structure.model.free_RVs
            if rv in parents - {structure.path}
            and isinstance(rv.owner.op, (*membership.EFFECT_OPS, *PATH_OPS))
        ]
        if any(rv.ndim for rv in gaussian) or len(gaussian) > MOST_AS_PARAMETERS:
            shapes = selection.value_shapes(structure.model)
            if _count(structure.path, gaussian, shapes) > MOST_AS_PARAMETERS:
                return True
    return False


def _count(path: Variable, effects: Sequence[Variable], shapes: selection.Shapes) -> int:
    """Their coordinates. Those of a panel's single series count once, as each accepts its own."""
    batch = shapes[path][:-1]
    return sum(
        math.prod(shapes[rv][len(batch) == 1 and shapes[rv][:1] == batch :]) for rv in effects
    )


def _with_blocks(
    model: Model, allowed: Sequence[Variable], explicit: bool, compile_kwargs: dict[str, Any] | None
) -> list[Reading]:
    """Empty if no block is found."""
    respelling, names = respell(model, allowed), {rv.name for rv in allowed}
    free = [
        rv
        for rv in respelling.model.free_RVs
        if names.issuperset(respelling.made_from(rv.name)) and rv.name not in respelling.idle
    ]
    if any(rv.dtype == "float32" or not hasattr(rv, "broadcastable") for rv in free):
        return []
    logp = membership.Logp(respelling.model)
    blocks = membership.blocks(logp, free)
    in_bands = {rv for block in blocks for rv in block.paths}

    def users(rvs: Any) -> set[str]:
        return {name for rv in rvs for name in respelling.made_from(rv.name)}

    found: list[Reading] = []
    for block in blocks:
        if (
            len(block.paths) == 1
            and _count(block.path, block.effects, logp.shapes) <= MOST_AS_PARAMETERS
        ):
            barred = users(in_bands - {block.path})
            others = [rv for rv in allowed if rv.name not in barred]
            try:
                found += _scalar(*selection.read(model, others, False), False, compile_kwargs)
                continue
            except UnsupportedModelError:
                pass
        with respelling.naming():
            found.append(_vector(respelling, block, free, in_bands, explicit, compile_kwargs))
    taken = {
        name
        for x in found
        for rv in (*x.paths, *x.others)
        for name in x.respelling.made_from(rv.name)
    }
    for rv in free:
        is_long = isinstance(rv.owner.op, PATH_OPS) and logp.size(rv) > selection.LARGEST_PARAMETER
        if (is_long or explicit) and not users([rv]) <= taken:
            return []  # the scalar reading's refusal says why
    return found


def _vector(
    respelling: Respelling,
    block: Block,
    free: Sequence[Variable],
    in_bands: set[Variable],
    explicit: bool,
    compile_kwargs: dict[str, Any] | None,
) -> Reading:
    barred = [*in_bands, *block.members]
    related = selection.related(block, barred, block.logp.shapes, any_size=explicit)
    own = [
        rv
        for rv in free
        if rv not in barred and (rv in related or (explicit and not selection.immovable(block, rv)))
    ]
    try:
        target = VectorTarget(block, own, compile_kwargs)
    except TooWideError:
        if (smaller := block.without_large_effects()) is None:
            raise
        in_bands = in_bands - set(block.paths)
        return _vector(respelling, smaller, free, in_bands, explicit, compile_kwargs)
    others = [rv for rv in free if rv in own or rv in block.effects]
    return Reading(respelling, target, block.paths, others)
