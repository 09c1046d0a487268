"""A model's whole logp, as a graph of plain variables with its present data folded in."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.shape import Shape
from pytensor.tensor.subtensor import IncSubtensor
from scipy.sparse import issparse

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading import refusals
from pymc_ums.reading.graphs.bounds import walls
from pymc_ums.reading.graphs.evaluation import Evaluator, has_draws, without_draws
from pymc_ums.reading.graphs.questions import scalar_op
from pymc_ums.reading.graphs.rebuilding import Rebuilder
from pymc_ums.reading.graphs.rewriting import in_order, inner_graph, substitute
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.linear.linearity import Kind, Linearity
from pymc_ums.reading.spellings import named_dims

MOST_UNKNOWNS = 2_000_000  # each takes about 2 kB
SCATTER = 0.1  # of the points at which graphs are tried, about the model's initial one


class WithSparse(Linearity):
    """Also sees through a product with a constant sparse matrix."""

    def expansion(self, x: Variable) -> Variable | None:
        if x not in self.expansions and type(x.owner.op).__name__ in ("Dot", "StructuredDot"):
            factors: list[Any] = [getattr(y, "data", None) for y in x.owner.inputs]
            if any(map(issparse, factors)):
                pairs = zip(factors, x.owner.inputs, strict=True)
                self.expansions[x] = pt.dot(*(a.toarray() if issparse(a) else y for a, y in pairs))
        return super().expansion(x)


@dataclass(frozen=True)
class Density:
    """Its variables stand for the model's value variables one for one, under the same names."""

    logp: Variable  # of `variables`, with the log Jacobian of `users`
    log_jacobian: Variable
    variables: list[Variable]
    users: list[Variable]  # the model's value variables, as graphs of ours
    originals: list[Variable]  # ours before any was unwound,
    ours: list[Variable]  # and ours as graphs of those
    start: list[np.ndarray]  # the model's initial values of the originals
    slack: Mapping[Variable, Variable] = field(default_factory=dict)
    """Constant zeros in the graphs, and the small corrections that they stand for. The layers are
    read without those. All that must be exact is first `corrected`."""

    def corrected(self, graphs: Sequence[Variable]) -> list[Variable]:
        """With the corrections in place of the `slack`."""
        return list(map(Rebuilder(self.slack), graphs))

    def trial(self, seed: int, scatter: float = SCATTER) -> dict[Variable, np.ndarray]:
        """A point of our variables at which nothing is zero by accident, unless ``scatter`` is."""
        rng = np.random.default_rng(seed)
        values = [
            np.asarray(x + rng.normal(0, scatter, x.shape)) if x.dtype.kind == "f" else x
            for x in self.start
        ]
        value_of = Evaluator(dict(zip(self.originals, values, strict=True)))
        return {x: value_of(y) for x, y in zip(self.variables, self.ours, strict=True)}

    @cached_property
    def value_of(self) -> Evaluator:
        """At the first trial point."""
        return Evaluator(self.trial(0))

    def has_fixed_shape(self, x: Variable) -> bool:
        """A mask or a slice that the variables set would change it from one point to the next."""
        kind = self._given_nothing.kind
        return kind(self._shape) == Kind.FIXED or kind(Shape()(x)) == Kind.FIXED

    @cached_property
    def _given_nothing(self) -> Linearity:
        return self.linearity([])

    @cached_property
    def _shape(self) -> Variable:
        """It counts as depending on whatever any shape in the graph does."""
        return Shape()(self.logp)

    def size(self, x: Variable) -> int:
        """Of any variable of the graph."""
        return int(np.size(self.value_of(x)))

    def linearity(self, states: Collection[Variable]) -> Linearity:
        """For these states, given all other variables."""
        return WithSparse(states, self.variables, {})

    def changed(
        self,
        new: Mapping[Variable, tuple[Variable, Variable]],
        given: Mapping[Variable, Variable],
        log_jacobian: Variable,
        slack: Mapping[Variable, Variable],
    ) -> "Density":
        """``new`` has, for some of our variables, the one to take its place and the graph of that.

        ``given`` has the old ones, and whatever else simplifies, in terms of the new.
        """
        old = [self.logp, self.log_jacobian, *self.users, *self.slack.values()]
        logp, before, *rest = substitute(old, given)
        users, corrections = rest[: len(self.users)], rest[len(self.users) :]
        variables, graphs = zip(*(new.get(x, (x, x)) for x in self.variables), strict=True)
        return replace(
            self,
            logp=logp + log_jacobian,
            log_jacobian=before + log_jacobian,
            users=users,
            variables=list(variables),
            ours=substitute(
                self.corrected(graphs), dict(zip(self.variables, self.ours, strict=True))
            ),
            slack={**dict(zip(self.slack, corrections, strict=True)), **slack},
        )


def is_buffer(x: Variable) -> bool:
    """Is it the room for a scan's output, most of which holds no value yet?"""
    base = x.owner.inputs[0] if x.owner and isinstance(x.owner.op, IncSubtensor) else x
    return bool(base.owner) and isinstance(base.owner.op, AllocEmpty)


def plain_model(model: Model) -> Model:
    """Without ``pymc.dims``."""
    graph = in_order([*model.basic_RVs, *model.potentials])
    return named_dims.lower(model) if any(map(named_dims.has_dims, graph)) else model


def read(model: Model, missing: Collection[Variable] = ()) -> Density:
    """With the ``missing`` variables, on which nothing depends, integrated out.

    Raises `UnsupportedModelError` if the logp is no fixed function in float64.
    """
    for rv in model.free_RVs:
        if model.rvs_to_values[rv].dtype in ("float16", "float32"):
            raise refusals.refusal(rv, f"it is {rv.dtype}. Set pytensor.config.floatX to float64")
    try:
        kept = [rv for rv in dict.fromkeys(model.basic_RVs) if rv not in missing]
        bounds = [x.sum() for rv in missing for x in walls(model, rv)]
        (logp,) = without_draws([sum(bounds, model.logp(vars=[*kept, *model.potentials]))])
    except ValueError:
        refusals.check_named(model)
        raise
    if has_draws([logp]):
        raise UnsupportedModelError(
            "UnifiedMixtureStep cannot sample this model: its logp draws random numbers, as "
            "that of a minibatch does. Give it all the data."
        )
    point = initial_point(model)
    start = [np.asarray(point[x.name], x.dtype) for x in model.value_vars]
    if (total := sum(x.size for x in start)) > MOST_UNKNOWNS:
        largest = max(model.free_RVs, key=lambda x: point[model.rvs_to_values[x].name].size)
        reason = f"the model has {total:,} unknowns, and the limit is {MOST_UNKNOWNS:,}"
        raise refusals.refusal(largest, f"{reason}. Use coarser regions or periods")
    variables = [  # pt.tensor would try to read a name such as "1|group" as a dtype
        TensorType(x.dtype, value.shape)(x.name)
        for x, value in zip(model.value_vars, start, strict=True)
    ]
    try:
        logp = _folded(model, logp, variables, start)
    except TypeError as error:
        raise UnsupportedModelError(
            "Its graph does not take fixed shapes, as when a scan has an axis of length 1. Drop "
            f"that axis. PyTensor says: {error}"
        ) from None
    zero = pt.constant(0.0, dtype="float64")
    return Density(logp, zero, variables, variables, variables, variables, start)


def _folded(
    model: Model, logp: Variable, variables: Sequence[Variable], start: Sequence[np.ndarray]
) -> Variable:
    """With a constant for all that the data and the shapes fix, and log transforms undone."""
    new = dict(zip(model.value_vars, variables, strict=True))
    transformed = {
        new[model.rvs_to_values[x]] for x in model.free_RVs if model.rvs_to_transforms[x]
    }
    kind = Linearity([], list(new), {}).kind
    value_of = Evaluator(dict(zip(new, start, strict=True)))

    class Ends:
        def __contains__(self, x: Variable) -> bool:
            is_array = isinstance(x.type, TensorType) or isinstance(x, SharedVariable)
            return x in new or (is_array and kind(x) == Kind.FIXED and not is_buffer(x))

    ends = Ends()
    for x in in_order([logp], ends):
        if x in new:
            continue
        if x.owner is None or x in ends:
            new[x] = x if isinstance(x, Constant) else x.type.make_constant(value_of(x))
            continue
        first, *rest = (new[part] for part in x.owner.inputs)
        is_undone = isinstance(scalar_op(x), ps.Log) and isinstance(scalar_op(first), ps.Exp)
        if is_undone and first.owner.inputs[0] in transformed:
            new[x] = first.owner.inputs[0]
        elif isinstance(x.owner.op, Scan) and (mapped := _at_once(x.owner.op, [first, *rest])):
            new.update(zip(x.owner.outputs, mapped, strict=True))
        else:
            new.update(
                zip(x.owner.outputs, x.owner.op.make_node(first, *rest).outputs, strict=True)
            )
    return new[logp]


def _at_once(op: Scan, inputs: list[Variable]) -> list[Variable]:
    """The outputs of a scan that carries nothing along, as for the logp of a scanned law."""
    inner = inner_graph(op)
    if op.info.as_while or len(inner.outputs) != op.info.n_nit_sot:
        return []
    sequences = [x[: inputs[0]] for x in op.outer_seqs(inputs)]
    given = dict(zip(inner.inputs, [*sequences, *op.outer_non_seqs(inputs)], strict=True))
    outputs = vectorize_graph(list(inner.outputs), given)
    is_stacked = all(x.ndim == y.ndim + 1 for x, y in zip(outputs, inner.outputs, strict=True))
    return outputs if is_stacked else []
