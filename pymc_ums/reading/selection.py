"""Choose the paths among the variables asked for, and what each path's step should move."""

from collections.abc import Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.distributions.latent import LatentAR1RV
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.paths import PATH_OPS, SUPPORTED_PATHS
from pymc_ums.reading.structure import Structure

LARGEST_PARAMETER = 128
"""Unless asked to, the step leaves a variable with more elements to a sampler with gradients."""
MOST_PER_SERIES = 8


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


def assign(
    model: Model, allowed: Sequence[Variable], explicit: bool
) -> list[tuple[Structure, list[Variable]]]:
    """For each path among ``allowed``, its structure and the other variables that its step moves.

    If ``explicit``, each of ``allowed`` is moved by some step. Otherwise only those that can be,
    and that bear on a path.
    """
    point = model.initial_point(random_seed=0)
    shapes = {rv: np.shape(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs}
    structures = _paths(model, allowed, shapes)
    paths = [structure.path for structure in structures]
    others = [rv for rv in allowed if rv not in paths]

    groups = []
    for structure in structures:
        related = _related(structure, paths, shapes, any_size=explicit)
        groups.append((structure, [rv for rv in others if rv in related]))
    # A missing value that depends on two paths is integrated out by both steps, and drawn twice.
    if explicit:
        for rv in others:
            if not any(rv in variables for _, variables in groups):
                if reason := _immovable(structures[0], rv):
                    raise structures[0].refusal(rv, reason)
                groups[0][1].append(rv)
    return groups


def _paths(
    model: Model, allowed: Sequence[Variable], shapes: dict[Variable, tuple[int, ...]]
) -> list[Structure]:
    structures: list[Structure] = []
    errors = []
    for rv in allowed:
        # A walk that only continues a path, as for a forecast, is drawn with that path.
        if isinstance(rv.owner.op, PATH_OPS) and not any(rv in x.leaves for x in structures):
            try:
                structure = Structure(model, rv)
                structure.observed(structure.leaves)
                structures.append(structure)
            except UnsupportedModelError as error:
                # A short walk or AR may be the prior of a parameter, such as a spline's weights.
                if isinstance(rv.owner.op, LatentAR1RV) or np.prod(shapes[rv]) > LARGEST_PARAMETER:
                    raise
                errors.append(error)
    if errors and not structures:
        raise errors[0]
    if not structures:
        names = ", ".join(f"'{rv.name}'" for rv in allowed)
        raise UnsupportedModelError(
            f"UnifiedMixtureStep found no latent path among {names}. Use {SUPPORTED_PATHS}."
        )
    return structures


def _immovable(structure: Structure, rv: Variable) -> str | None:
    if rv in structure.leaves:
        return None
    if rv in structure.children:
        return "it is free, depends on the path, and has dependants. Leave it out of vars"
    if not rv.dtype.startswith("float"):
        return "it is discrete. Leave it out of vars, and PyMC will give it a step of its own"
    return None


def _related(
    structure: Structure,
    paths: list[Variable],
    shapes: dict[Variable, tuple[int, ...]],
    any_size: bool,
) -> set[Variable]:
    """The missing values, the parameters of the path and its data, and their hyperparameters."""
    batch = shapes[structure.path][:-1]

    def small(shape: tuple[int, ...]) -> bool:
        per_series = (
            len(batch) == 1 and shape[:1] == batch and np.prod(shape[1:]) <= MOST_PER_SERIES
        )
        return bool(any_size or per_series or np.prod(shape) <= LARGEST_PARAMETER)

    related, stack = set(structure.leaves), [structure.path, *structure.children]
    while stack:
        for rv in structure.parents(stack.pop()) - related:
            movable = rv in shapes and rv not in paths and not _immovable(structure, rv)
            if movable and small(shapes[rv]):
                related.add(rv)
                stack.append(rv)
    return related
