"""The user's whole log density, term by term, with nothing compiled and nothing read from it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc import Model
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorVariable

from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.graphs.evaluation import perform, without_draws
from pymc_ums.reading.graphs.questions import scalar_op
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.graphs.staging import unmasked
from pymc_ums.reading.spellings.named_dims import has_dims

_EXACT = (ps.Switch, ps.Cast, ps.Second, ps.Clip, ps.Neg, ps.Abs, ps.Identity, ps.Floor, ps.Ceil)
_ARITHMETIC = (ps.Add, ps.Sub, ps.Mul, ps.TrueDiv)  # whose 0 is seldom an underflow


class Reference:
    """The elementwise terms of ``model.logp``. One whose parameters are invalid is NaN."""

    def __init__(
        self, model: Model, factors: Sequence[Variable] = (), terms: Sequence[Variable] = ()
    ) -> None:
        """Of some ``factors``, or else of all. Their ``terms`` may be given."""
        # PyMC 5's sample_posterior_predictive lists each observed variable a second time.
        factors = [*factors] or [*dict.fromkeys(model.basic_RVs), *model.potentials]
        observed = () if terms else model.observed_RVs
        data = [model.rvs_to_values[x] if x in observed else None for x in factors]
        graphs = [*(terms or model.logp(factors, sum=False)), *(x for x in data if x is not None)]
        if any(map(has_dims, ancestors(graphs))):
            roots = [x for x in graph_inputs(graphs) if not isinstance(x, Constant)]
            plain = [x.values if has_dims(x) else x for x in graphs]
            fgraph = FunctionGraph(roots, plain, copy_inputs=False)
            graphs = rewrite_graph(fgraph, include=("lower_xtensor",)).outputs
        self.names: list[str] = [x.name for x in factors]
        self.containers = [
            x
            for x in graph_inputs(graphs)
            if isinstance(x, SharedVariable) and hasattr(x.type, "dtype")  # so not a generator
        ]
        self._terms, rest = without_draws(graphs[: len(factors)]), iter(graphs[len(factors) :])
        self._data = [None if x is None else next(rest) for x in data]
        self._values, self._check_bounds = list(model.value_vars), model.check_bounds

    def seeing(self, names: Collection[str]) -> list[int]:
        """The positions of the terms in whose graphs one of these value variables appears."""
        chosen = {x for x in self._values if x.name in names}
        return [i for i, x in enumerate(self._terms) if chosen.intersection(graph_inputs([x]))]

    def __call__(
        self,
        point: Mapping[str, np.ndarray],
        positions: Sequence[int],
        blur: np.random.Generator | None = None,
        gap: float = 0.0,
    ) -> list[Array]:
        """Some terms at a point. An observation that is NaN counts as ``gap``.

        With ``blur``, each operation rounds at random. What that changes is not to be trusted.
        """
        given = {x: np.asarray(point[x.name], x.dtype) for x in self._values}
        if blur is not None:
            given = {x: _blurred(blur, value, False) for x, value in given.items()}
        data = {i: x for i in positions if (x := self._data[i]) is not None}
        with np.errstate(all="ignore"):
            found = self._run([*(self._terms[i] for i in positions), *data.values()], given, blur)
        terms = dict(zip(positions, (np.asarray(x, float) for x in found), strict=False))
        for i, y in zip(data, found[len(positions) :], strict=True):
            if (gaps := np.isnan(y)).any():
                gaps = gaps.any(axis=tuple(range(terms[i].ndim, gaps.ndim)))
                terms[i] = np.where(gaps, gap, terms[i])
        return list(terms.values())

    def _run(
        self, outputs: list[Variable], known: dict[Variable, Any], blur: np.random.Generator | None
    ) -> list[Any]:
        order = in_order(outputs)
        last_use = {part: x for x in order if x.owner for part in x.owner.inputs}
        varying = set(known)
        for x in order:
            if x in known:
                continue
            if x.owner is None:
                known[x] = _stored(x)
                continue
            op, parts = x.owner.op, x.owner.inputs
            inputs = [known[part] for part in parts]
            if isinstance(op, CheckParameterValue):
                counts = self._check_bounds or not op.can_be_replaced_by_ninf
                valid = not counts or all(map(np.all, inputs[1:]))
                results: Sequence[Any] = [
                    inputs[0] if valid else np.full(np.shape(inputs[0]), np.nan)
                ]
            elif isinstance(op, OpFromGraph):  # which would compile its inner graph
                inner = dict(zip(op.fgraph.inputs, inputs, strict=True))
                results = self._run(list(op.fgraph.outputs), inner, blur)
            else:
                results = _perform(x, inputs)
            if blur is not None and varying.intersection(parts):
                varying.update(x.owner.outputs)
                if (kind := scalar_op(x)) is not None and not isinstance(kind, _EXACT):
                    results = [
                        _blurred(blur, y, not isinstance(kind, _ARITHMETIC)) for y in results
                    ]
            known.update(zip(x.owner.outputs, results, strict=True))
            for part in parts:  # a long path has room for only a few arrays
                if last_use[part] is x and part not in outputs:
                    known.pop(part, None)
        return [known[x] for x in outputs]


def _perform(x: Variable, inputs: list[Any]) -> Sequence[Any]:
    """Once PyTensor has found an operation's NumPy function, that alone is several times faster."""
    function = getattr(x.owner.op, "nfunc", None)
    if not isinstance(function, np.ufunc) or (function.nin, function.nout) != (len(inputs), 1):
        return perform(x.owner, inputs)
    result = np.asarray(function(*inputs))
    return [result] if result.dtype == x.dtype else perform(x.owner, inputs)


def _stored(x: Variable) -> Any:
    if isinstance(x, Constant):
        return x.data
    return unmasked(x) if isinstance(x, TensorVariable) else x.get_value()


def _blurred(rng: np.random.Generator, x: Any, may_leave_range: bool) -> Any:
    """Rounded towards 0, so that a probability stays one, and back from underflow or overflow."""
    if x.dtype.kind != "f":
        return x
    limits = np.finfo(x.dtype)
    new = x * (1 - limits.eps * rng.integers(1, 4, x.shape))
    if may_leave_range:
        new = np.minimum(np.where(new == 0, limits.tiny, new), limits.max)
    return np.asarray(new, x.dtype)
