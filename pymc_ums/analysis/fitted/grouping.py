"""Find a model's paths, and which of them must be taken together."""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.analysis.fitted.timeline import LAGS
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading import selection
from pymc_ums.reading.graphs.rebuilding import Probe
from pymc_ums.reading.paths import PATH_OPS
from pymc_ums.reading.spellings import Respelling, respell
from pymc_ums.reading.structure import Structure
from pymc_ums.reading.vector import membership
from pymc_ums.reading.vector.membership import Block


class Grouping(NamedTuple):
    """In the variables of the respelt model."""

    respelling: Respelling
    structures: list[Structure]  # a `Block` wherever the states are not one scalar path
    paths: list[Variable]
    leaves: list[Variable]  # missing observations
    axes: Mapping[Variable, int] = {}  # of time, where a path's law or its shape may not tell


def group_paths(model: Model) -> Grouping:
    """A scalar structure for each path that can have one, even beside many Gaussian effects."""
    try:
        respelling, groups = selection.read(model)
    except UnsupportedModelError:
        if (found := _with_blocks(model)) is None:
            raise
        return found
    read, shapes = [x for x, _ in groups], selection.value_shapes(respelling.model)
    structures = [x for x in read if not any(_serves(x.path, other, shapes) for other in read)]
    paths = [x.path for x in structures]
    unread = [
        rv
        for rv in respelling.model.free_RVs
        if not any(rv is x.path or rv in x.leaves for x in read)
        and rv.name not in respelling.idle
        and _may_be_a_path(rv, read, shapes)
    ]
    members = [{x.path, *x.children} for x in structures]
    tied = any(a & b for a, b in combinations(members, 2))
    if (unread or tied or not all(map(_sees_one_state, read))) and (found := _with_blocks(model)):
        return found
    return Grouping(respelling, structures, paths, [rv for x in read for rv in x.leaves])


def read_blocks(respelling: Respelling) -> list[Block]:
    """Every path, with the paths and the Gaussian effects that observations tie to it."""
    free = [rv for rv in respelling.model.free_RVs if rv.name not in respelling.idle]
    if any(rv.dtype == "float32" for rv in free):
        return []
    return membership.blocks(membership.Logp(respelling.model), free)


def _with_blocks(model: Model) -> Grouping | None:
    respelling = respell(model)
    structures: list[Structure] = []
    paths: list[Variable] = []
    for block in read_blocks(respelling):
        block = block.without_large_effects() or block
        if not any(block.path in x.leaves for x in structures):
            paths += block.paths
            structures.append(_scalar(block) or block)
    leaves = [rv for x in structures for rv in x.leaves]
    return Grouping(respelling, structures, paths, leaves) if paths else None


def _scalar(block: Block) -> Structure | None:
    if len(block.paths) > 1 or not isinstance(block.path.owner.op, PATH_OPS):
        return None
    try:
        structure = Structure(block.model, block.path)
        return structure if _sees_one_state(structure) else None
    except UnsupportedModelError:
        return None


def _sees_one_state(structure: Structure) -> bool:
    """Only the data can tell whether two indices, as in h[home] - h[away], are the same."""
    flags = [x.same_state for x in structure.observed(structure.leaves)]
    return not flags or all(Probe(structure.model)(*flags))


def _may_be_a_path(rv: Variable, read: list[Structure], shapes: selection.Shapes) -> bool:
    """Beside a scalar path, the scalar reading takes a small one or its shocks for a parameter."""
    if isinstance(rv.owner.op, PATH_OPS):
        return not any(_serves(rv, x, shapes) for x in read)
    is_long = any(n + LAGS >= shapes[x.path][-1] for n in shapes[rv] for x in read)
    return is_long and isinstance(rv.owner.op, membership.EFFECT_OPS)


def _serves(short: Variable, long: Structure, shapes: selection.Shapes) -> bool:
    """Is ``short`` the prior of a parameter of ``long``, such as a seasonal effect?"""
    users = {rv for rv in long.model.basic_RVs if short in long.parents(rv)}
    return (
        shapes[short][-short.owner.op.ndim_supp] + LAGS < shapes[long.path][-1]
        and math.prod(shapes[short]) <= selection.LARGEST_PARAMETER
        and users <= {long.path, *long.children}
    )
