"""A model, ready for the general route."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.timeseries import EulerMaruyamaRV
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph

from pymc_ums.core.hamiltonian.posterior import Blueprint, Layout, Posterior
from pymc_ums.core.numerics.jit import Array
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.general import density as densities
from pymc_ums.general import hidden_scales
from pymc_ums.general import whitening as whitenings
from pymc_ums.general.density import Density
from pymc_ums.general.functions import Function
from pymc_ums.general.grouping import LARGE, Grouping
from pymc_ums.general.unwinding import unwind
from pymc_ums.general.whitening import Whitening
from pymc_ums.reading.blocks import Block, Logp
from pymc_ums.reading.graphs.questions import interpret, sources
from pymc_ums.reading.graphs.rewriting import rewrite
from pymc_ums.reading.missing import Imputer
from pymc_ums.reading.paths import PATH_OPS

Point = dict[str, np.ndarray]


class NothingLatentError(UnsupportedModelError):
    """The model has no latent vector, so NUTS would do as well."""


class GeneralTarget:
    """The posterior of some variables, given the others and the model's present data."""

    def __init__(
        self,
        model: Model,
        allowed: Collection[str],
        compile_kwargs: dict[str, Any] | None = None,
        needs_latent: bool = True,
    ) -> None:
        """It takes the continuous and the missing among the free variables named ``allowed``."""
        model = densities.plain_model(model)
        free = {model.rvs_to_values[rv].name: rv for rv in model.free_RVs if rv.name in allowed}
        moved = {key: rv for key, rv in free.items() if rv.dtype.startswith("float")}
        missing, self.imputer = _missing(model, [*moved.values()], [*free.values()])
        self.moved, self.missing = list(moved), [rv.name for rv in missing]
        written = densities.read(model, missing)
        self.problem: str | None = None
        """What went wrong, if the model is sampled as it is written for that reason."""
        try:
            density, hidden = hidden_scales.add(written, moved)
            density = unwind(density, moved)
            grouping = Grouping(density, [x for x in density.variables if x.name in moved])
            if needs_latent and not _is_latent(grouping.latent, moved.values()):
                raise NothingLatentError
            self._hidden = {
                x.variable.name: (x.draw, _Map(written.variables, x.parameters)) for x in hidden
            }
            self._build(model, density, whitenings.read(density, grouping), compile_kwargs or {})
        except NothingLatentError:
            raise
        except Exception as error:  # the change of variables is only there for speed
            self.problem = f"{type(error).__name__}: {error}".splitlines()[0]
            self._hidden = {}
            self._build(model, written, Whitening.none(written), compile_kwargs or {})
        leaders = [layer[0] for layer in self.layers[-1:]]
        self.paths = [
            key for key, rv in moved.items() if key in (*self._changed, *leaders) or _is_path(rv)
        ]

    def _build(
        self, model: Model, density: Density, whitening: Whitening, options: dict[str, Any]
    ) -> None:
        variables, place = density.variables, whitenings.places(density.variables)
        self.layers = [[x.name for x in layer.members] for layer in whitening.layers]
        """The names in each, the outermost first."""
        self._places = {x.name: (place[x], x.type.shape) for x in variables}
        with model:
            (logp,) = density.corrected([whitening.logp])
            self._compile(variables, whitening._replace(logp=logp), options)
        changed = [i for i, x in enumerate(variables) if x is not density.originals[i]]
        self._changed = [variables[i].name for i in changed]
        self._inward = _Map(density.originals, [density.ours[i] for i in changed])
        self._outward = _Map(variables, density.corrected([density.users[i] for i in changed]))
        self._log_jacobian = _Map(variables, density.corrected([density.log_jacobian]))
        self._posterior: Posterior | None = None
        self.signature = self.posterior.moved.tobytes(), self._layout.nudges
        """Equal for targets that can share a tuning."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_posterior": None}

    def _compile(
        self, variables: list[Variable], whitening: Whitening, options: dict[str, Any]
    ) -> None:
        own = [x for x in variables if x.name in (*self.moved, *self._hidden)]
        nudges, layers = whitening.nudges, whitening.layers
        seeds = [pt.tensor(dtype="float64", shape=(x.blueprint.pool_size,)) for x in layers]
        inputs = [*variables, *nudges, *whitening.centres, *seeds]
        place = whitenings.places(inputs)
        sizes = [sum(place[x].size for x in part) for part in (variables, nudges, inputs)]
        states = {x for layer in layers for x in layer.members}
        parameters = [place[x] for x in own if x not in states]
        self._layout = Layout._make([*sizes, np.concatenate([np.zeros(0, np.intp), *parameters])])

        logp, slopes = _with_gradient(whitening.logp, inputs, [*own, *nudges])
        outputs = [slopes.get(x, pt.zeros(x.type.shape)) for x in (*variables, *nudges)]
        self._functions: list[Function | None] = [
            Function(inputs, [*outputs, logp], sizes[0] + sizes[1] + 1, options)
        ]
        self._blueprints: list[Blueprint] = []
        for (_, blueprint, pool), seed in zip(layers, seeds, strict=True):
            forward = back = None
            if pool is not None:
                forward = Function(inputs, [pool], blueprint.pool_size, options)
                used = sources([pool], {*own, *nudges})
                if parents := [x for x in (*own, *nudges) if x in used]:
                    _, slopes = _with_gradient((pool * seed).sum(), inputs, parents)
                    index = np.concatenate([place[x] for x in parents])
                    back = Function(inputs, list(slopes.values()), index.size, options)
                    blueprint = blueprint._replace(seeds=int(place[seed][0]), parents=index)
            self._functions += [forward, back]
            self._blueprints.append(blueprint)

    @property
    def posterior(self) -> Posterior:
        """Compiled when it is first asked for in a process."""
        if self._posterior is None:
            addresses = [x.address if x else 0 for x in self._functions]
            self._posterior = Posterior(self._layout, self._blueprints, addresses)
        return self._posterior

    def pack(self, point: Mapping[str, np.ndarray], rng: np.random.Generator) -> Array:
        """Our variables at a point of the model. The hidden scales are drawn, given that point."""
        for name, (_, shape) in self._places.items():
            if name not in self._hidden and np.shape(point[name]) != shape:
                raise ValueError(
                    f"'{name}' has shape {np.shape(point[name])}; the model's is {shape}."
                )
        point = {**point, **{name: f(rng, *at(point)) for name, (f, at) in self._hidden.items()}}
        ours = {**point, **dict(zip(self._changed, self._inward(point), strict=True))}
        return np.concatenate([ours[name] for name in self._places], axis=None, dtype=float)

    def with_values(self, variables: Array, values: Mapping[str, np.ndarray]) -> Array:
        """A copy, with these values for some that are not unwound."""
        variables = variables.copy()
        for name, value in values.items():
            variables[self._places[name][0]] = np.ravel(value)
        return variables

    def split(self, variables: Array) -> Point:
        """Our variables by name, as new arrays."""
        return {name: variables[at].reshape(shape) for name, (at, shape) in self._places.items()}

    def unpack(self, variables: Array) -> Point:
        """The inverse of `pack`."""
        ours = self.split(variables)
        return ours | dict(zip(self._changed, self._outward(ours), strict=True))

    def log_density(self, variables: Array) -> float:
        """What the chain takes the model's own logp to be."""
        posterior = self.posterior
        if not np.isfinite(posterior.at(posterior.coordinates(variables))[0]):
            return -np.inf
        return float(posterior.gradient[-1] - self._log_jacobian(self.split(variables))[0])


def _is_path(rv: Variable) -> bool:
    return bool(rv.ndim) and isinstance(rv.owner.op, (*PATH_OPS, EulerMaruyamaRV))


def _is_latent(squared: Sequence[Variable], moved: Collection[Variable]) -> bool:
    """Is there a vector that the logp squares, a loop of such scalars, or a declared recursion?"""
    return (
        len(squared) >= LARGE
        or any(math.prod(x.type.shape) > 1 for x in squared)
        or any(
            _is_path(x) or (x.ndim and isinstance(x.owner.op, CustomSymbolicDistRV)) for x in moved
        )
    )


def _missing(
    model: Model, moved: list[Variable], free: list[Variable]
) -> tuple[list[Variable], Imputer | None]:
    """Missing counts and the like, which are integrated out of the moves and then drawn."""
    if not moved or len(moved) == len(free):
        return [], None
    with suppress(ValueError):
        block = Block(Logp(model), moved)
        leaves = [
            x for x in block.leaves if x in free and not isinstance(x.owner.op, PartialObservedRV)
        ]
        if leaves:
            return leaves, Imputer(block, leaves)
    return [], None


class _Map:
    """Some graphs' values at a point."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._types = [(x.name, x.dtype) for x in inputs]
        self._function = interpret(inputs, outputs) if outputs else None

    def __call__(self, point: Mapping[str, np.ndarray]) -> list[Array]:
        if self._function is None:
            return []
        self._function.trust_input = True
        return list(self._function(*(np.asarray(point[name], kind) for name, kind in self._types)))


def _with_gradient(
    x: Variable, inputs: Sequence[Variable], among: Sequence[Variable]
) -> tuple[Variable, dict[Variable, Variable]]:
    """Both are taken after the rewrites that keep them from overflowing, as for PyMC's NUTS."""
    fgraph = FunctionGraph(list(inputs), [x], copy_inputs=False)
    # With no shapes to go by, that one can undo and redo itself for ever in PyTensor 2.
    (x,) = rewrite(fgraph, "canonicalize", "stabilize", without=["local_zero_div"])
    try:
        slopes = pt.grad(x, list(among), disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError) as error:
        raise UnsupportedModelError(f"Its logp has no gradient: {error}") from None
    return x, dict(zip(among, slopes, strict=True))
