"""Read a model as targets: a scalar one for each path that can have one, and else a block."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.distributions.latent import LatentAR1RV
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading import refusals, selection
from pymc_ums.reading.graphs.questions import sources
from pymc_ums.reading.graphs.staging import model_data
from pymc_ums.reading.paths import PATH_OPS
from pymc_ums.reading.scalar.target import ScalarTarget
from pymc_ums.reading.spellings import Respelling, respell
from pymc_ums.reading.spellings.shocks import is_gaussian
from pymc_ums.reading.structure import Structure
from pymc_ums.reading.vector import membership
from pymc_ums.reading.vector.membership import Block
from pymc_ums.reading.vector.target import TooWideError, VectorTarget

MOST_AS_PARAMETERS = 12
"""Gaussian coordinates. Up to here they move well beside a scalar path, which is cheaper."""
MOST_BESIDE_LOADINGS = 1
"""The same if the path has a vector of loadings. Intercepts then make up for its level along a
ridge that turns with the loadings and widens with phi, where a chain could stick."""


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
    try:
        return _read(model, allowed, explicit, paper, compile_kwargs)
    except RecursionError:
        raise UnsupportedModelError(
            "UnifiedMixtureStep cannot read this model: an expression in it is nested hundreds of "
            "operations deep, as a sum in a Python loop is. Stack its terms and sum them along an "
            "axis. Or sample with pm.NUTS."
        ) from None


def _read(
    model: Model,
    allowed: Sequence[Variable],
    explicit: bool,
    paper: bool,
    compile_kwargs: dict[str, Any] | None,
) -> list[Reading]:
    groups, refusal, most = None, None, MOST_AS_PARAMETERS
    try:
        respelling, groups = selection.read(model, allowed, explicit)
        if not paper and len(groups) == 1 and _has_loadings(*groups[0]):
            most = MOST_BESIDE_LOADINGS
        if paper or not (_calls_for_a_block(groups, most) or _may_miss_a_path(groups, allowed)):
            return _scalar(respelling, groups, paper, compile_kwargs)
    except UnsupportedModelError as error:
        groups, refusal = None, error
    try:
        found = _with_blocks(model, allowed, explicit, compile_kwargs, most)
    except UnsupportedModelError:
        if groups is None:
            raise
        found = []
    if found and not paper:
        return found
    if groups is not None:
        return _scalar(respelling, groups, paper, compile_kwargs)  # each path in turn
    for reading in found:
        if not reading.target.scalar:
            reason = "method='paper' needs one lag, and one state to an observation"
            with reading.respelling.naming():
                raise refusals.refusal(reading.paths[0], f"{reason}. Use method='adaptive'")
    raise refusal or UnsupportedModelError("UnifiedMixtureStep found no latent path.")


def _scalar(
    respelling: Respelling,
    groups: Sequence[selection.Group],
    paper: bool,
    compile_kwargs: dict[str, Any] | None,
) -> list[Reading]:
    for structure, _ in groups:
        structure.users_data = model_data(respelling.original)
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


def _has_loadings(structure: Structure, own: Sequence[Variable]) -> bool:
    """Is a single series multiplied by a vector of parameters?"""
    vectors = {rv for rv in own if rv.ndim and rv not in structure.leaves}
    if structure.path.ndim > 1 or not vectors:
        return False
    observed = structure.observed([rv for rv in own if rv in structure.leaves])
    return bool(sources([x.eta.slope for x in observed], vectors))


def _calls_for_a_block(groups: Sequence[selection.Group], most: int) -> bool:
    """Do observations tie two paths together, or over ``most`` Gaussian effects to one?"""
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
        if any(rv.ndim for rv in gaussian) or len(gaussian) > most:
            shapes = selection.value_shapes(structure.model)
            if _count(structure.path, gaussian, shapes) > most:
                return True
    return False


def _may_miss_a_path(groups: Sequence[selection.Group], allowed: Sequence[Variable]) -> bool:
    """Is a Gaussian vector in no group? It may be a path that only a block can take."""
    taken = {rv for structure, own in groups for rv in (structure.path, *own)}
    names = {rv.name for rv in allowed}
    return any(
        rv.ndim and (isinstance(rv.owner.op, PATH_OPS) or is_gaussian(rv))
        for rv in groups[0][0].model.free_RVs
        if rv not in taken and rv.name in names
    )


def _count(path: Variable, effects: Sequence[Variable], shapes: selection.Shapes) -> int:
    """Their coordinates. Those of a panel's single series count once, as each accepts its own."""
    batch = shapes[path][:-1]
    return sum(
        math.prod(shapes[rv][len(batch) == 1 and shapes[rv][:1] == batch :]) for rv in effects
    )


def _with_blocks(
    model: Model,
    allowed: Sequence[Variable],
    explicit: bool,
    compile_kwargs: dict[str, Any] | None,
    most: int,
) -> list[Reading]:
    """Empty if no block is found, and there is no more to say than the scalar reading does."""
    respelling, names = respell(model, allowed), {rv.name for rv in allowed}
    free = [
        rv
        for rv in respelling.model.free_RVs
        if names.issuperset(respelling.made_from(rv.name)) and rv.name not in respelling.idle
    ]
    if any(rv.dtype == "float32" or not hasattr(rv, "broadcastable") for rv in free):
        for rv in free:
            if isinstance(rv.owner.op, PATH_OPS):
                refusals.check_law(respelling.model, rv)
        return []
    with respelling.naming():
        try:
            logp = membership.Logp(respelling.model)
        except ValueError:
            refusals.check_named(respelling.model)
            raise
        blocks = membership.blocks(logp, free)
        _check_left_out(logp, blocks, free, explicit)
    in_bands = {rv for block in blocks for rv in block.paths}

    def users(rvs: Any) -> set[str]:
        return {name for rv in rvs for name in respelling.made_from(rv.name)}

    found: list[Reading] = []
    for block in blocks:
        if len(block.paths) == 1 and _count(block.path, block.effects, logp.shapes) <= most:
            barred = users(in_bands - {block.path})
            try:
                # Steps that share a respelling can make nested moves.
                if len(blocks) > 1 and not any(
                    isinstance(x.owner.op, PATH_OPS) for x in block.effects
                ):
                    others = [rv for rv in free if rv is block.path or rv not in in_bands]
                    read = respelling, selection.groups_of(respelling, others, False, logp.shapes)
                else:
                    read = selection.read(
                        model, [x for x in allowed if x.name not in barred], False
                    )
                found += _scalar(*read, False, compile_kwargs)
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
    needed = [rv for rv in free if explicit or _must_be_a_path(logp, rv)]
    return found if users(needed) <= taken else []


def _must_be_a_path(logp: membership.Logp, rv: Variable) -> bool:
    """A short walk or AR may be the prior of a parameter, such as a spline's weights."""
    is_long = isinstance(rv.owner.op, PATH_OPS) and logp.size(rv) > selection.LARGEST_PARAMETER
    return is_long or isinstance(rv.owner.op, LatentAR1RV)


def _check_left_out(
    logp: membership.Logp, blocks: Sequence[Block], free: Sequence[Variable], explicit: bool
) -> None:
    """Raise for a variable that the step is meant to take, and that no block can."""
    inside = {rv for block in blocks for rv in (*block.members, *block.leaves)}
    outside = [rv for rv in free if rv not in inside]
    for rv in outside:
        if _must_be_a_path(logp, rv) or (isinstance(rv.owner.op, PATH_OPS) and not blocks):
            refusals.check_law(logp.model, rv)
            if not blocks and not Block(logp, [rv], []).children:
                refusals.check_scalar(rv)
        if explicit and blocks and all(reasons := [selection.immovable(x, rv) for x in blocks]):
            raise blocks[0].refusal(rv, str(reasons[0]))


def _vector(
    respelling: Respelling,
    block: Block,
    free: Sequence[Variable],
    in_bands: set[Variable],
    explicit: bool,
    compile_kwargs: dict[str, Any] | None,
) -> Reading:
    # A border costs more than one more parameter does.
    lone = [*map(block.logp.size, block.effects)] == [1] and len(block.paths) == 1
    if lone and block.effects[0] in block.parents(block.path):
        block = Block(block.logp, block.paths, [])
    barred = [*in_bands, *block.members]
    related = selection.related(block, barred, block.logp.shapes, any_size=explicit)
    own = [
        rv
        for rv in free
        if rv not in barred and (rv in related or (explicit and not selection.immovable(block, rv)))
    ]
    block.users_data = model_data(respelling.original)
    try:
        target = VectorTarget(block, own, compile_kwargs)
    except TooWideError:
        if (smaller := block.without_large_effects()) is None:
            raise
        in_bands = in_bands - set(block.paths)
        return _vector(respelling, smaller, free, in_bands, explicit, compile_kwargs)
    others = [rv for rv in free if rv in own or rv in block.effects]
    return Reading(respelling, target, block.paths, others)
