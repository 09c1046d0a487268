"""Choose the paths among the variables asked for, and what each path's step should move."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from pymc import Model
from pymc.distributions.timeseries import EulerMaruyamaRV
from pytensor.graph.basic import Variable

from pymc_ums.distributions.latent import LatentAR1RV
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.rebuilding import quoted
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.paths import PATH_OPS, SUPPORTED_PATHS
from pymc_ums.reading.spellings import Respelling, respell
from pymc_ums.reading.structure import Structure

LARGEST_PARAMETER = 128
"""Unless asked to, the step leaves a variable with more elements to a sampler with gradients."""
MOST_PER_SERIES = 8
SHORT_PATH = 30  # states. Beside a longer path, a respelt one of so few stays a parameter.

Group = tuple[Structure, list[Variable]]
Shapes = dict[Variable, tuple[int, ...]]


def free_variables(model: Model, variables: Sequence[Variable]) -> list[Variable]:
    """The model's free variables for what a user lists: themselves, or their value variables."""
    found = []
    for variable in variables:
        rv = model.values_to_rvs.get(variable, variable) if isinstance(variable, Variable) else None
        if rv not in model.free_RVs:
            raise ValueError(
                f"'{variable}' in vars is not a free variable of the model. List the random "
                "variables themselves; for an expression, list those that it is made from."
            )
        found.append(rv)
    return list(dict.fromkeys(found))


def read(
    model: Model, allowed: Sequence[Variable] | None = None, explicit: bool = False
) -> tuple[Respelling, list[Group]]:
    """Respell the model, and `assign` the variables of the result that stand for ``allowed``."""
    allowed = model.free_RVs if allowed is None else allowed
    names = {rv.name for rv in allowed}
    parameters: set[str] = set()  # they make up a path, but are better left as they are spelt
    while True:
        respelling = respell(model, [rv for rv in allowed if rv.name not in parameters])
        new = respelling.model
        shapes = value_shapes(new)
        free = [
            rv
            for rv in new.free_RVs
            if names.issuperset(respelling.made_from(rv.name)) and rv.name not in respelling.idle
        ]
        if new is model:
            free = list(allowed)
        if not (minor := _minor_paths(respelling, free, shapes)):
            break
        parameters.update(name for rv in minor for name in respelling.made_from(rv.name))
    return respelling, groups_of(respelling, free, explicit, shapes)


def groups_of(
    respelling: Respelling, free: Sequence[Variable], explicit: bool, shapes: Shapes
) -> list[Group]:
    """`assign` the variables ``free`` of a respelt model."""
    with respelling.naming():
        groups = _assign(respelling.model, free, explicit, shapes, respelling.notes)
    for structure, own in groups:  # the step that writes some shocks must move all of them
        taken = {rv for other, variables in groups for rv in (other.path, *variables)}
        shocks = respelling.made_from(structure.path.name)
        own += [rv for rv in free if rv not in taken and respelling.made_from(rv.name) == shocks]
    return groups


def value_shapes(model: Model) -> Shapes:
    """Of each free variable's value."""
    point = initial_point(model)
    return {rv: np.shape(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs}


def _minor_paths(
    respelling: Respelling, free: Sequence[Variable], shapes: Shapes
) -> list[Variable]:
    """Respelt paths that only serve another one: as a short parameter, or out of our reach."""
    paths = [rv for rv in free if isinstance(rv.owner.op, PATH_OPS)]
    respelt = [rv for rv in paths if rv.name in respelling.paths]
    if not respelt or len(paths) == 1:
        return []
    longest = max(shapes[rv][-1] for rv in paths)
    sizes = {rv: math.prod(shapes[rv]) for rv in respelt}
    if short := [rv for rv in respelt if sizes[rv] <= SHORT_PATH < longest]:
        return short
    readable = [rv for rv in paths if isinstance(_structure(respelling.model, rv), Structure)]
    declared = any(rv not in respelt for rv in readable)
    return [
        rv
        for rv in respelt
        if readable and rv not in readable and (declared or sizes[rv] <= LARGEST_PARAMETER)
    ]


def assign(model: Model, allowed: Sequence[Variable], explicit: bool) -> list[Group]:
    """For each path among ``allowed``, its structure and the other variables that its step moves.

    If ``explicit``, each of ``allowed`` is moved by some step. Otherwise only those that can be,
    and that bear on a path.
    """
    return _assign(model, allowed, explicit, value_shapes(model), [])


def _assign(
    model: Model, allowed: Sequence[Variable], explicit: bool, shapes: Shapes, notes: Sequence[str]
) -> list[Group]:
    structures = _paths(model, allowed, shapes, notes)
    paths = [structure.path for structure in structures]
    others = [rv for rv in allowed if rv not in paths]

    groups = []
    for structure in structures:
        own = related(structure, paths, shapes, any_size=explicit)
        groups.append((structure, [rv for rv in others if rv in own]))
    # A missing value that depends on two paths is integrated out by both steps, and drawn twice.
    if explicit:
        for rv in others:
            if not any(rv in variables for _, variables in groups):
                if reason := immovable(structures[0], rv):
                    raise structures[0].refusal(rv, reason)
                groups[0][1].append(rv)
    return groups


def _structure(model: Model, path: Variable) -> Structure | UnsupportedModelError:
    try:
        structure = Structure(model, path)
        structure.observed(structure.leaves)
    except UnsupportedModelError as error:
        return error
    return structure


def _paths(
    model: Model, allowed: Sequence[Variable], shapes: Shapes, notes: Sequence[str]
) -> list[Structure]:
    structures: list[Structure] = []
    errors = []
    for rv in allowed:
        # A walk that only continues a path, as for a forecast, is drawn with that path.
        if isinstance(rv.owner.op, PATH_OPS) and not any(rv in x.leaves for x in structures):
            if isinstance(found := _structure(model, rv), Structure):
                structures.append(found)
            elif isinstance(rv.owner.op, LatentAR1RV) or np.prod(shapes[rv]) > LARGEST_PARAMETER:
                raise found
            else:  # a short walk or AR may be the prior of a parameter, such as a spline's weights
                errors.append(found)
    if errors and not structures:
        raise errors[0]
    if not structures:
        raise _no_path(model, allowed, notes)
    return structures


def _no_path(model: Model, allowed: Sequence[Variable], notes: Sequence[str]) -> Exception:
    if narrow := [rv for rv in allowed if rv.dtype == "float32"]:
        reason = f"It needs float64, and {quoted(narrow)} {'are' if narrow[1:] else 'is'} float32."
        notes = [f"{reason} Set pytensor.config.floatX to float64."]
    if notes:
        reasons = " ".join(notes[:2])
        return UnsupportedModelError(
            f"UnifiedMixtureStep cannot sample this model. {reasons} Or sample with pm.NUTS."
        )
    remedy = f"Use {SUPPORTED_PATHS}."
    for rv in model.basic_RVs:
        if isinstance(rv.owner.op, (*PATH_OPS, EulerMaruyamaRV)) and rv not in allowed:
            remedy = (
                f"List the path '{rv.name}' in vars."
                if rv in model.free_RVs
                else f"'{rv.name}' is observed, so it is not latent: sample with pm.NUTS."
            )
    return UnsupportedModelError(
        f"UnifiedMixtureStep found no latent path among {quoted(allowed)}. {remedy}"
    )


def immovable(structure: Structure, rv: Variable) -> str | None:
    """Why the step cannot move a variable, if it cannot."""
    if rv in structure.leaves:
        return None
    if rv in structure.children:
        return "it is free, depends on the path, and has dependants. Leave it out of vars"
    if not rv.dtype.startswith("float"):
        return "it is discrete. Leave it out of vars, and PyMC will give it a step of its own"
    return None


def related(
    structure: Structure, paths: list[Variable], shapes: Shapes, any_size: bool
) -> set[Variable]:
    """The missing values, the parameters of the path and its data, and their hyperparameters."""
    if any_size:
        return _reached(structure, shapes.keys() - paths)
    batch = shapes[structure.path][:-1]
    sizes = {
        rv: 0
        if len(batch) == 1 and shape[:1] == batch and math.prod(shape[1:]) <= MOST_PER_SERIES
        else math.prod(shape)
        for rv, shape in shapes.items()
    }
    return _reached(structure, {x for x in shapes.keys() - paths if sizes[x] <= LARGEST_PARAMETER})


def _reached(structure: Structure, movable: Collection[Variable]) -> set[Variable]:
    related, stack = set(structure.leaves), [structure.path, *structure.children]
    while stack:
        for rv in structure.parents(stack.pop()) - related:
            if rv in movable and not immovable(structure, rv):
                related.add(rv)
                stack.append(rv)
    return related
