"""Split a graph in two: what the data fix is computed once, and the rest is compiled.

The compiled part holds no data, so it serves after ``pm.set_data``, and for data of any length.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorConstant, TensorVariable

from pymc_ums.core.numerics.jit import Array, Column
from pymc_ums.pymc_private import jitted
from pymc_ums.reading.graphs import functions
from pymc_ums.reading.graphs.questions import interpret

SMALL = 16  # a constant of up to this many elements stays in the compiled graph


class DataFunction:
    """Evaluates graphs on NumPy, reading a masked value in ``pm.Data`` as NaN."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._shared = shared_data(outputs)
        # PyTensor would compute what follows from a constant beforehand, and keep it all.
        large = [
            x
            for x in graph_inputs(outputs)
            if isinstance(x, TensorConstant) and x.data.size > SMALL
        ]
        self._large, data = [x.data for x in large], [*large, *self._shared]
        stand_ins = [x.type() for x in data]
        if data:
            outputs = graph_replace(list(outputs), dict(zip(data, stand_ins, strict=True)))
        self._function = interpret([*inputs, *stand_ins], outputs)

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return self._function(*arguments, *self._large, *map(unmasked, self._shared))


class StagedFunction:
    """From the vector ``values`` to columns: Python floats for scalars, or else vectors."""

    def __init__(
        self,
        values: Variable,
        settings: Sequence[Variable],
        outputs: Sequence[Variable],
        compile_kwargs: dict[str, Any],
        lanes: bool = False,
    ) -> None:
        """``settings`` are further inputs, given to `load`.

        With ``lanes``, values and results gain a leading axis, and all results are arrays.
        """
        varying = _descendants(values, outputs)
        computed = [x for x in dict.fromkeys(outputs) if lanes or x in varying]
        fixed = [x for x in dict.fromkeys(outputs) if x not in computed]
        hoisted = _fixed_inputs(computed, varying)
        self._load = DataFunction(settings, [*hoisted, *fixed])
        self._hoisted_count = len(hoisted)

        # One output for all scalars costs less than one each.
        scalars = [] if lanes else [x for x in computed if x.ndim == 0]
        vectors = [x for x in computed if x not in scalars]
        order = {x: i for i, x in enumerate([*scalars, *vectors, *fixed])}
        self._order = [order[x] for x in outputs]
        self.varying = [i for i, x in enumerate(outputs) if x not in fixed]
        results = [pt.stack([*scalars, np.float64(0)]), *vectors]
        stand_ins = [x.type() for x in hoisted]
        replacements = dict(zip(hoisted, stand_ins, strict=True))
        results = clone_replace(results, replacements)
        if lanes:
            many = pt.tensor(shape=(None, *values.type.shape), dtype="float64")
            results = results[:1] + [
                x if x.ndim > old.ndim else pt.broadcast_to(x, (many.shape[0], *x.shape))
                for x, old in zip(
                    vectorize_graph(results[1:], {values: many}), vectors, strict=True
                )
            ]
            values = many
        self._function = functions.function([values, *stand_ins], results, **compile_kwargs)
        self._function.trust_input = True
        # PyTensor's wrapper takes longer than the code that Numba compiled for a few priors.
        self._bare = len(self._function.maker.fgraph.inputs) == 1 + len(stand_ins)
        self._arguments: list[np.ndarray] = []
        self._fixed: list[Column] = []

    def load(self, *settings: Any) -> None:
        """Read the data."""
        results = self._load(*settings)
        self._arguments = [np.array(x, order="C") for x in results[: self._hoisted_count]]
        self._fixed = [
            np.array(x, order="C") if x.ndim else float(x) for x in results[self._hoisted_count :]
        ]

    def __call__(self, values: Array) -> list[Any]:
        function = (self._bare and jitted(self._function)) or self._function
        scalars, *vectors = function(values, *self._arguments)
        pool = scalars.tolist()[:-1] + vectors + self._fixed
        return [pool[i] for i in self._order]


def shared_data(outputs: Sequence[Variable]) -> list[SharedVariable]:
    """The arrays that ``pm.set_data`` may replace."""
    return [
        x
        for x in graph_inputs(outputs)
        if isinstance(x, SharedVariable) and isinstance(x, TensorVariable)
    ]


def model_data(model: Model) -> list[SharedVariable]:
    """Those on which a model's density depends."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return shared_data([*model.basic_RVs, *model.potentials, *observations])


class Snapshot:
    """Tells whether some data have been replaced since it was taken."""

    def __init__(self, data: Sequence[SharedVariable]) -> None:
        self._read = [(x, x.get_value(borrow=True)) for x in dict.fromkeys(data)]

    def changed(self) -> list[SharedVariable]:
        """Those that ``pm.set_data`` has replaced."""
        return [x for x, old in self._read if x.get_value(borrow=True) is not old]


def unmasked(shared: SharedVariable) -> np.ndarray:
    """The value of a ``pm.Data``, with NaN where it is masked."""
    value = shared.get_value(borrow=True)
    if np.ma.is_masked(value) and value.dtype.kind != "f":
        raise ValueError(
            f"The data '{shared.name}' hold masked integers. Create the container from floats, "
            "and mark missing values as NaN."
        )
    return np.ma.filled(value, np.nan) if np.ma.is_masked(value) else np.asarray(value)


def _descendants(source: Variable, outputs: Sequence[Variable]) -> set[Variable]:
    users: dict[Variable, list[Variable]] = {}
    for x in ancestors(outputs):
        for part in x.owner.inputs if x.owner else ():
            users.setdefault(part, []).append(x)
    found, stack = set(), [source]
    while stack:
        if (x := stack.pop()) not in found:
            found.add(x)
            stack += users.get(x, [])
    return found


def _fixed_inputs(outputs: Sequence[Variable], varying: set[Variable]) -> list[Variable]:
    """The last tensors that the data alone fix, but for small constants."""
    found, seen, stack = [], set(), list(outputs)
    while stack:
        if (x := stack.pop()) in seen:
            continue
        seen.add(x)
        if x in varying or not isinstance(x, TensorVariable):
            stack += x.owner.inputs if x.owner else []
        elif not all(
            isinstance(leaf, Constant) and np.size(leaf.data) <= SMALL for leaf in graph_inputs([x])
        ):
            found.append(x)
    return found
