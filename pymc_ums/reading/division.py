"""Share a model out among steps of the direct route: a block for each, and its parameters."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.distributions.latent import LatentAR1RV
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading import membership, refusals
from pymc_ums.reading.blocks import Block, Logp
from pymc_ums.reading.graphs.staging import model_data
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.lowering.banded import BandedTarget
from pymc_ums.reading.lowering.scalar import ScalarTarget
from pymc_ums.reading.lowering.target import Options
from pymc_ums.reading.paths import PATH_OPS, read_path
from pymc_ums.reading.spellings import Respelling, respell

MOST_AS_PARAMETERS = 12
"""Gaussian coordinates. Up to here they move well beside a scalar path, which is cheaper."""
MOST_BESIDE_LOADINGS = 1
"""The same if the path has a vector of loadings. Intercepts then make up for its level along a
ridge that turns with the loadings and widens with phi, where a chain could stick."""
LARGEST_PARAMETER = 128
"""Unless asked to, the step leaves a variable with more elements to a sampler with gradients."""
MOST_PER_SERIES = 8
SHORT_PATH = 30  # states. Beside a longer path, the shocks of so few stay as they are spelt.

Target = ScalarTarget | BandedTarget


class Division(NamedTuple):
    """In the variables of the respelt model."""

    respelling: Respelling
    parts: list[tuple[Target, list[Variable]]]  # each has been read, and is to be bound to these


def respelt(model: Model, allowed: Sequence[Variable]) -> tuple[Respelling, list[Variable]]:
    """Also give the free variables of the result that stand for ``allowed``."""
    names, kept = {rv.name for rv in allowed}, set[str]()
    while True:
        respelling = respell(model, [rv for rv in allowed if rv.name not in kept])
        if (new := respelling.model) is model:
            return respelling, list(allowed)
        free = [
            rv
            for rv in new.free_RVs
            if names.issuperset(respelling.made_from(rv.name)) and rv.name not in respelling.idle
        ]
        point = initial_point(new)
        paths = {
            rv.name: point[new.rvs_to_values[rv].name]
            for rv in free
            if isinstance(rv.owner.op, PATH_OPS)
        }
        longest = max((x.shape[-1] for x in paths.values()), default=0)
        short = [
            x for x in respelling.paths if x in paths and paths[x].size <= SHORT_PATH < longest
        ]
        if not short:
            return respelling, free
        kept.update(name for x in short for name in respelling.made_from(x))


def divide(
    model: Model,
    allowed: Sequence[Variable],
    explicit: bool = False,
    paper: bool = False,
    options: Options = None,
) -> Division | UnsupportedModelError:
    """If ``explicit``, each of ``allowed`` is moved by some step.

    Otherwise only those that can be, and that bear on a path. The ``paper``'s method takes scalar
    paths only.
    """
    respelling, free = respelt(model, allowed)
    with respelling.naming():
        logp = Logp(respelling.model)
        found = _targets(logp, free, paper, options) or refusals.no_path(
            respelling.model, free, respelling.notes
        )
    parts = (
        found if isinstance(found, Exception) else _shared_out(respelling, found, free, explicit)
    )
    if isinstance(parts, Exception):
        return UnsupportedModelError(respelling.in_users_words(str(parts)))
    for target, _ in parts:
        target.data += model_data(model)  # of which the respelt model may have lost some
    return Division(respelling, parts)


def scalar_target(
    block: Block, leaves: Sequence[Variable], **options: object
) -> ScalarTarget | None:
    """For a lone path, if it suits the scalar algebra."""
    path = block.path
    if block.model.rvs_to_transforms[path] or (law := read_path(path)) is None:
        return None
    target = ScalarTarget(block, law, leaves, **options)  # type: ignore[arg-type]
    return None if target.read() else target


def _targets(
    logp: Logp, free: Sequence[Variable], paper: bool, options: Options
) -> list[Target] | UnsupportedModelError:
    """One for each block, or for each of its paths. A short path that has none is a parameter."""
    targets: list[Target] = []
    errors: dict[Variable, UnsupportedModelError] = {}
    for block in membership.blocks(logp, free):
        if not any(block.path in x.leaves for x in targets):
            if isinstance(found := _lowered(block, free, paper, options), list):
                targets += found
            else:
                errors |= dict.fromkeys(block.paths, found)
    taken = {rv for x in targets for rv in (*x.structure.members, *x.leaves)}
    for rv in (x for x in free if x not in taken):
        is_path = isinstance(rv.owner.op, PATH_OPS)
        is_needed = is_path and (
            logp.size(rv) > LARGEST_PARAMETER or isinstance(rv.owner.op, LatentAR1RV)
        )
        if (is_needed or not targets) and (is_path or rv in errors):
            return errors.get(rv) or refusals.not_gaussian(logp.model, rv)
    return targets


def _lowered(
    block: Block, free: Sequence[Variable], paper: bool, options: Options
) -> list[Target] | UnsupportedModelError:
    """The first that fits of: a scalar path, a band, and each path in turn."""
    smallest = membership.without_large_effects(block)

    def leaves(block: Block) -> list[Variable]:
        return [rv for rv in block.leaves if rv in free]

    def scalar(path: Variable) -> ScalarTarget | None:
        lone = Block(block.logp, [path])
        return scalar_target(lone, leaves(lone), options=options, lanes=paper)

    if paper:
        reason = "method='paper' needs one lag, and one state to an observation"
        error = refusals.refusal(block.path, f"{reason}. Use method='adaptive'")
    elif target := _with_few_effects(block, scalar):
        return [target]
    elif not block.children:
        error = refusals.refusal(
            block.path, "nothing depends on it. Observe it, or draw it with pm.draw"
        )
    else:
        for wide in _bands(block, smallest):
            banded = BandedTarget(wide, leaves(wide), options)
            if not (refusal := banded.read()):
                return [banded]
            error = wide.refusal(*refusal)
    each = [scalar(path) for path in smallest.paths]
    return [x for x in each if x] if all(each) else error


def _with_few_effects(
    block: Block, scalar: Callable[[Variable], ScalarTarget | None]
) -> ScalarTarget | None:
    """They are then parameters. Those of a panel's single series count once."""
    shapes, path = block.logp.shapes, block.path
    batch = shapes[path][:-1]
    count = sum(
        math.prod(shapes[rv][len(batch) == 1 and shapes[rv][:1] == batch :]) for rv in block.effects
    )
    if len(block.paths) > 1 or count > MOST_AS_PARAMETERS:
        return None
    if any(isinstance(x.owner.op, PATH_OPS) or path in block.parents(x) for x in block.effects):
        return None
    target = scalar(path)
    return None if target and count > MOST_BESIDE_LOADINGS and target.has_loadings() else target


def _bands(block: Block, smallest: Block) -> Iterator[Block]:
    """With its large effects, and then without."""
    for wide in dict.fromkeys([block, smallest]):
        # A border costs more than one more parameter does.
        is_lone = [*map(block.logp.size, wide.effects)] == [1] and len(wide.paths) == 1
        is_parameter = is_lone and wide.effects[0] in wide.parents(wide.path)
        yield Block(block.logp, wide.paths) if is_parameter else wide


def _shared_out(
    respelling: Respelling, targets: Sequence[Target], free: Sequence[Variable], explicit: bool
) -> list[tuple[Target, list[Variable]]] | UnsupportedModelError:
    """A missing value that depends on two blocks is integrated out by both, and drawn twice."""
    states = {rv for target in targets for rv in target.structure.members}
    others, parts = [rv for rv in free if rv not in states], []
    for target in targets:
        block = target.structure
        movable = [rv for rv in block.model.free_RVs if rv not in states]
        near = _reached(block, [rv for rv in movable if explicit or _is_small(block, rv)])
        parts.append((target, [rv for rv in others if rv in near]))
    for rv in (x for x in others if not any(x in own for _, own in parts)):
        # The step that writes some shocks must move all of them.
        shocks = respelling.made_from(rv.name)
        homes = [
            own
            for target, own in parts
            if shocks in (respelling.made_from(x.name) for x in target.structure.members)
        ]
        if explicit and not homes:
            first = targets[0].structure
            if not (homes := [own for x, own in parts if not _immovable(x.structure, rv)]):
                return first.refusal(rv, str(_immovable(first, rv)))
        for own in homes[:1]:
            own.append(rv)
    return parts


def _is_small(block: Block, rv: Variable) -> bool:
    shape, batch = block.logp.shapes[rv], block.logp.shapes[block.path][:-1]
    by_series = len(batch) == 1 and shape[:1] == batch and math.prod(shape[1:]) <= MOST_PER_SERIES
    return by_series or math.prod(shape) <= LARGEST_PARAMETER


def _immovable(block: Block, rv: Variable) -> str | None:
    """Why the block's step cannot move a variable, if it cannot."""
    if rv in block.leaves:
        return None
    if rv in block.children:
        return "it is free, depends on the path, and has dependants. Leave it out of vars"
    if not rv.dtype.startswith("float"):
        return "it is discrete. Leave it out of vars, and PyMC will give it a step of its own"
    return None


def _reached(block: Block, movable: Collection[Variable]) -> set[Variable]:
    """The missing values, the parameters of the block and its data, and their hyperparameters."""
    related, stack = set(block.leaves), [block.path, *block.children]
    while stack:
        for rv in block.parents(stack.pop()) - related:
            if rv in movable and not _immovable(block, rv):
                related.add(rv)
                stack.append(rv)
    return related
