"""Copy graphs and models with some variables replaced. The originals are never touched."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc import Model
from pytensor.compile.ops import view_op
from pytensor.graph.basic import Variable

from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.graphs.staging import DataFunction
from pymc_ums.reading.graphs.start import initial_point

SPREADS = (0.0, 0.1, 0.3)  # of the trial points about the model's initial point


class NearMiss(Exception):
    """Something looks like a path, but is not one that can be respelt. The message says why."""


class Rebuilder:
    """Replaces variables, also within the replacements. What none of them reaches is shared.

    Unlike ``graph_replace``, it asserts no old static shape, so a path can later be lengthened.
    """

    def __init__(
        self, replacements: Mapping[Variable, Variable], kept: Collection[Variable] = ()
    ) -> None:
        self._replacements = replacements
        self._new = {x: x for x in kept if x not in replacements}

    def __call__(self, output: Variable) -> Variable:
        new, stack, entered = self._new, [(output, False)], set()
        while stack:  # not by recursion: a Python loop makes graphs of any depth
            x, ready = stack.pop()
            if x in new:
                continue
            replaced = x in self._replacements
            inputs = [self._replacements[x]] if replaced else x.owner.inputs if x.owner else []
            if not ready:
                if x in entered:
                    raise NearMiss("its law depends on its own states or shocks")
                entered.add(x)
                stack += [(x, True), *((part, False) for part in inputs)]
            elif replaced:
                new[x] = new[inputs[0]]
            elif all(new[part] is part for part in inputs):
                new[x] = x
            else:
                node = x.owner.clone_with_new_inputs([new[part] for part in inputs], strict=False)
                for old, copy in zip(x.owner.outputs, node.outputs, strict=True):
                    if old not in self._replacements:
                        new[old] = copy
        return new[output]


def rebuild_model(
    model: Model,
    convert: Callable[[Variable], Variable],
    removed: Collection[Variable] = (),
    added: Mapping[Variable, tuple[str, Any]] | None = None,
    transforms: Mapping[Variable, Any] | None = None,
) -> Model:
    """The model with ``convert`` applied to each variable, under the same names.

    The free variables ``removed`` become Deterministics, unless one of ``added``, which are given
    with their names and dims, takes the name.
    """
    new = Model(name=model.name, model=None, check_bounds=model.check_bounds)
    new.coords.update(model.coords)
    new.dim_lengths.update(model.dim_lengths)

    def enter(x: Variable, name: str, role: list[Variable], dims: Any = None) -> Variable:
        x.name = name
        role.append(x)
        new.add_named_variable(x, dims or model.named_vars_to_dims.get(name))
        return x

    def enter_random(rv: Variable, role: list[Variable]) -> Variable:
        x, value = enter(convert(rv), rv.name, role), model.rvs_to_values[rv]
        transform = (transforms or {}).get(rv, model.rvs_to_transforms[rv])
        if role is new.observed_RVs:
            value = convert(value)
        elif type(x.type) is not type(value.type):  # lowered from pymc.dims
            value = None
        new.create_value_var(x, transform=transform, default_transform=None, value_var=value)
        return x

    for x in model.data_vars:
        enter(convert(x), x.name, new.data_vars)
    for rv in model.free_RVs:
        if rv not in removed:
            start = model.rvs_to_initial_values.get(rv)
            start = convert(start) if isinstance(start, Variable) else start
            new.rvs_to_initial_values[enter_random(rv, new.free_RVs)] = start
    for rv, (name, dims) in (added or {}).items():
        x = enter(convert(rv), name, new.free_RVs, dims)
        new.create_value_var(x, transform=None, default_transform=None)
        new.rvs_to_initial_values[x] = None
    for rv in model.observed_RVs:
        enter_random(rv, new.observed_RVs)
    derived = [rv for rv in model.free_RVs if rv in removed and rv.name not in new.named_vars]
    for old in (*derived, *model.deterministics):
        x = convert(old)
        enter(x if x.name == old.name else view_op(x), old.name, new.deterministics)
    for old in model.potentials:  # one expression may have been entered under several names
        x, names = convert(old), [name for name, y in model.named_vars.items() if y is old]
        name = next(name for name in names if name not in new.named_vars)
        enter(x if x.owner and [x.name] == names else view_op(x), name, new.potentials)
    return new


def short_of(outputs: Iterable[Variable], stops: Collection[Variable]) -> list[Variable]:
    """As `in_order`, without the ``stops`` themselves."""
    return [x for x in in_order(outputs, stops) if x not in stops]


def unused_name(model: Model, name: str) -> str:
    """``name``, with underscores after it if the model has taken it."""
    while name in model.named_vars or name in model.coords:
        name += "_"
    return name


def quoted(variables: Iterable[Variable]) -> str:
    """Their names, for a message."""
    names = [f"'{x.name}'" for x in variables]
    return ", ".join(names) if len(names) < 5 else f"{names[0]}, {names[1]}, ..., {names[-1]}"


class Probe:
    """Evaluates graphs of a model's random variables at a few points, its initial one first."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables = set(model.basic_RVs)

    @cached_property
    def points(self) -> list[dict[str, np.ndarray]]:
        """Of the value variables."""
        with warnings.catch_warnings(action="ignore"):  # pm.sample will give them itself
            start, rng = initial_point(self.model), np.random.default_rng(0)
        return [
            {
                name: np.asarray(x + spread * rng.standard_normal(x.shape), x.dtype)
                if x.dtype.kind == "f"
                else x
                for name, x in start.items()
            }
            for spread in SPREADS
        ]

    def each(self, graphs: Sequence[Variable]) -> list[np.ndarray]:
        """The values of each graph, with a leading axis for the points."""
        return [np.array(x) for x in zip(*self._run(graphs, self.points), strict=True)]

    def __call__(self, *graphs: Variable) -> list[np.ndarray]:
        """The values at the initial point."""
        return self._run(graphs, self.points[:1])[0]

    def _run(self, graphs: Sequence[Variable], points: list[dict[str, np.ndarray]]) -> list[Any]:
        inputs = self.model.value_vars
        function = DataFunction(inputs, self.model.replace_rvs_by_values(list(graphs)))
        return [function(*(point[x.name] for x in inputs)) for point in points]
