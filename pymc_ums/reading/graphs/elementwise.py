"""Turn a piece of a logp graph into a function of one element.

The walk goes down from the output with an index: for each row of the result, the flat position
that it needs in the variable at hand, or `UNUSED`. Operations that only move elements change the
index and leave no trace in the result. Short sums and products are written out.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_ums.core.numerics.jit import Index
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.evaluation import perform
from pymc_ums.reading.graphs.questions import scalar_op
from pymc_ums.reading.graphs.rewriting import inlined

UNUSED = -1
"""In an index: this row has no use for the variable. NumPy reads it as the last element."""
LONGEST_AXIS = 64  # that is written out
MOST_OPERATIONS = 4000


def _classes(*names: str) -> tuple[type, ...]:
    """Those that this version of PyTensor has."""
    return tuple(getattr(subtensor, name) for name in names if hasattr(subtensor, name))


VIEWS = (ViewOp, SpecifyShape, basic.ScalarFromTensor, basic.TensorFromScalar)
GATHERS: tuple[Any, ...] = (
    *_classes("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
    *(DimShuffle, Reshape, Repeat, basic.Alloc, basic.Split, basic.ExtractDiag),
)
SCATTERS: tuple[Any, ...] = _classes(
    "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"
)


def moved_inputs(x: Variable) -> range:
    """Positions of the inputs whose elements ``x`` merely moves about; empty if it does more."""
    op, count = x.owner.op, len(x.owner.inputs)
    if isinstance(op, basic.Join):
        return range(0 if hasattr(op, "axis") else 1, count)
    if isinstance(op, basic.MakeVector):
        return range(count)
    return range(2 if isinstance(op, SCATTERS) else 1 if isinstance(op, GATHERS) else 0)


class NotElementwiseError(UnsupportedModelError):
    """The message names the operation that stands in the way, as a noun phrase."""


class Leaf(NamedTuple):
    """Row ``i`` reads ``variable.ravel()[index[i]]``, unless that index is `UNUSED`."""

    variable: Variable
    index: Index  # type: ignore[assignment]


class Scalarised(NamedTuple):
    """One row of an output, as Elemwise operations on float64 scalars."""

    unchecked: Variable  # the value where the parameters are valid
    valid: Variable  # do all the conditions of PyMC's parameter checks hold for this row?
    inputs: list[Variable]
    leaves: list[Leaf]  # one for each input
    indices: list[Variable]  # whose values were read as positions or masks: none may be random
    unreached: list[Leaf]  # elements of conditions that PyMC checks, and that belong to no row

    @property
    def graph(self) -> Variable:
        """The row's value, or -inf where a parameter is invalid."""
        if isinstance(self.valid, Constant) and self.valid.data:
            return self.unchecked
        return pt.switch(self.valid, self.unchecked, np.float64(-np.inf))


def scalarise(
    output: Variable,
    rows: Index,
    is_leaf: Callable[[Variable], bool],
    value_of: Callable[[Variable], np.ndarray],
    is_fixed: Callable[[Variable], bool] = lambda x: False,
    *,
    checks: bool = True,
    panel: bool = False,
    expansions: dict[Variable, Variable] | None = None,
) -> Scalarised:
    """The elements ``rows`` of the flattened ``output``, as one function of a few inputs.

    Parameters
    ----------
    is_leaf
        Where to stop. A leaf that is one constant in all rows goes into the graph as a number.
    value_of
        A variable's value at any one point, such as an `Evaluator`. It gives shapes and indices.
    is_fixed
        Do the data alone fix a variable? Branches that such a condition rules out are dropped.
    checks
        False leaves out PyMC's parameter checks, as ``Model(check_bounds=False)`` does.
    panel
        Is the first axis one of series? A check on one series' parameter then stays with it.
    expansions
        Inner graphs are inlined, so the callbacks meet new variables. Pass the same dictionary
        to several calls, and they will meet the same ones.

    Raises
    ------
    NotElementwiseError
    """
    walk = _Walk(is_leaf, value_of, is_fixed, checks, {} if expansions is None else expansions)
    walk.rows, walk.size = np.asarray(rows, np.intp), np.size(value_of(output))
    walk.panel = panel
    value = walk.element(output, walk.rows).astype("float64")
    conditions = list(dict.fromkeys(walk.conditions))
    valid = reduce(operator.and_, conditions) if conditions else pt.constant(np.True_)
    used = set(graph_inputs([value, valid]))
    inputs = [x for x in walk.leaves if x in used]
    unreached = [Leaf(x, np.flatnonzero(~seen)) for x, seen in walk.checked.items()]
    return Scalarised(
        value,
        valid,
        inputs,
        [walk.leaves[x] for x in inputs],
        list(dict.fromkeys(walk.indices)),
        [leaf for leaf in unreached if leaf.index.size],
    )


class _Walk:
    rows: Index
    size: int  # of the output
    panel: bool

    def __init__(
        self,
        is_leaf: Callable[[Variable], bool],
        value_of: Callable[[Variable], np.ndarray],
        is_fixed: Callable[[Variable], bool],
        checks: bool,
        expansions: dict[Variable, Variable],
    ) -> None:
        self._is_leaf, self._value_of, self._is_fixed = is_leaf, value_of, is_fixed
        self._checks, self._expansions = checks, expansions
        self.leaves: dict[Variable, Leaf] = {}
        self.indices: list[Variable] = []
        self.conditions: list[Variable] = []
        self.checked: dict[Variable, np.ndarray] = {}
        self._elements: dict[tuple[Variable, bytes], Variable] = {}
        self._made: dict[Any, Variable] = {}

    def element(self, x: Variable, index: Index) -> Variable:
        """A scalar of the type of ``x``."""
        key = x, index.tobytes()
        if key not in self._elements:
            if len(self._made) > MOST_OPERATIONS:
                raise NotElementwiseError(f"over {MOST_OPERATIONS} operations for one observation")
            if np.all(index == UNUSED):
                found = self._number(0, x.dtype)
            elif x.owner is None or self._is_leaf(x):
                found = self._leaf(x, index)
            else:
                found = self._follow(x, index)
            self._elements[key] = self._cast(found, x.dtype)
        return self._elements[key]

    def _follow(self, x: Variable, index: Index) -> Variable:
        op, inputs = x.owner.op, x.owner.inputs
        core = op.core_op if isinstance(op, Blockwise) else op
        if isinstance(op, Elemwise):
            return self._elemwise(x, index)
        if isinstance(op, (*VIEWS, CheckAndRaise)):
            if isinstance(op, CheckParameterValue) and self._checks:
                # PyMC also checks the rows for which a switch takes its other branch.
                aligned = np.all((index == self.rows) | (index == UNUSED))
                aligned &= np.size(self._value_of(x)) == self.size
                for condition in inputs[1:]:
                    self._require(condition, x, self.rows if aligned else index)
            return self.element(inputs[0], index)
        if moved_inputs(x):
            return self._moved(x, index)
        if isinstance(op, CAReduce):
            terms = self._along(inputs[0], op.axis, index)
            return self._fold(op.scalar_op, [self._cast(term, x.dtype) for term in terms])
        if type(op).__name__ == "LogSumExp":  # PyTensor 3 only
            return self._log_sum_exp(self._along(inputs[0], op.axis, index))
        if isinstance(op, Softmax | LogSoftmax):
            log = self._log_softmax(x, index)
            return self._apply(ps.exp, log) if isinstance(op, Softmax) else log
        if isinstance(op, CumOp):
            return self._cumulative(x, index)
        if isinstance(core, Dot):
            return self._dot(x, index)
        if x not in self._expansions:
            self._expansions[x] = self._expand(x, core)
        return self.element(self._expansions[x], index)

    def _expand(self, x: Variable, core: Any) -> Variable:
        """The same value, by simpler operations."""
        op, inputs = x.owner.op, x.owner.inputs
        if isinstance(op, OpFromGraph):
            return inlined(x)
        if type(op).__name__ == "IfElse":  # its module differs between versions
            return pt.switch(inputs[0], inputs[1 + x.index], inputs[1 + op.n_outs + x.index])
        if type(core).__name__ == "Convolve1d":
            signal, taps = sorted(inputs[:2], key=lambda part: -self._shape(part)[-1])
            self._short(self._shape(taps)[-1], "a convolution")
            n, width, length = (part.shape[-1] for part in (signal, taps, x))
            lag = (n + width - 1 - length) // 2 + pt.arange(length)[:, None] - pt.arange(width)
            seen = signal[..., pt.clip(lag, 0, n - 1)] * ((lag >= 0) & (lag < n))
            return (seen * taps[..., None, :]).sum(axis=-1)
        if "Solve" in type(core).__name__ and getattr(core, "b_ndim", 0) == 1:
            matrix, b = inputs  # as in a multivariate normal's density: linear in b
            if self._is_leaf(matrix):
                units = np.eye(self._short(self._shape(b)[-1], "a linear system"))
                return sum(op(matrix, unit) * b[..., k, None] for k, unit in enumerate(units))
        raise NotElementwiseError(f"the operation `{core}`")

    def _leaf(self, x: Variable, index: Index) -> Variable:
        used = index != UNUSED
        is_mask = x.dtype == "bool" and self._is_fixed(x)
        if is_mask or all(isinstance(root, Constant) for root in graph_inputs([x])):
            values = np.ravel(self._value_of(x))[index[used]]
            if np.all(values == values[0]):
                return self._number(values[0], x.dtype)
        for known, leaf in self.leaves.items():
            if leaf.variable is x and np.all(
                (leaf.index == index) | (leaf.index == UNUSED) | ~used
            ):
                self.leaves[known] = Leaf(x, np.maximum(leaf.index, index))
                return known
        new = pt.dscalar()
        self.leaves[new] = Leaf(x, index)
        return new

    def _elemwise(self, x: Variable, index: Index) -> Variable:
        op, inputs = scalar_op(x), x.owner.inputs
        if isinstance(op, ps.Log) and (total := inputs[0].owner) and isinstance(total.op, Sum):
            exps = total.inputs[0]
            if isinstance(scalar_op(exps), ps.Exp) and not self._is_leaf(inputs[0]):
                return self._log_sum_exp(self._along(exps.owner.inputs[0], total.op.axis, index))
        if isinstance(op, ps.Second):
            return self.element(inputs[1], self._broadcast(inputs[1], x, index))
        indices = [self._broadcast(part, x, index) for part in inputs]
        if isinstance(op, ps.Switch) and self._is_fixed(inputs[0]):
            chosen = np.ravel(self._value_of(inputs[0]))[indices[0]] != 0
            indices[1:] = np.where(chosen, indices[1], UNUSED), np.where(chosen, UNUSED, indices[2])
            for taken, other in ((1, 2), (2, 1)):
                if np.all(indices[other] == UNUSED):
                    return self.element(inputs[taken], indices[taken])
        return self._apply(op, *map(self.element, inputs, indices), output=x.index)

    def _moved(self, x: Variable, index: Index) -> Variable:
        """Run the operation on the numbers of its inputs' elements, to see where each goes."""
        op, inputs, moved = x.owner.op, x.owner.inputs, moved_inputs(x)
        if isinstance(op, basic.MakeVector):
            op = basic.MakeVector("float64")
        stand_ins, values, ends = list(inputs), [], [0]
        for i, part in enumerate(inputs):
            if i in moved:
                stand_ins[i] = part.type.clone(dtype="float64")()
                values.append(self._positions(part) + np.float64(ends[-1]))
                ends.append(ends[-1] + values[-1].size)
            elif self._is_leaf(part):
                self.indices.append(part)
                values.append(self._value_of(part))
            else:
                raise NotElementwiseError(f"`{op}` with an index or a mask that is not fixed")
        node = op.make_node(*stand_ins)

        def run(*first: np.ndarray) -> Index:
            result = perform(node, [*first, *values[len(first) :]])[x.index]
            return _take(result.astype(np.intp), index)

        if isinstance(op, SCATTERS) and not op.set_instead_of_inc:
            zeros = np.zeros(values[0].shape)
            count = run(zeros, np.ones(values[1].shape))
            if count.max() > 1:
                raise NotElementwiseError(f"`{op}` that adds several elements to one")
            added = self.element(inputs[1], np.where(count == 1, run(zeros) - ends[1], UNUSED))
            added = self._where(count == 1, index, added, self._number(0, x.dtype))
            return self._apply(ps.add, self.element(inputs[0], index), added)
        origin, result = run(), None
        for i, start, end in zip(moved, ends, ends[1:], strict=False):
            if (mine := (start <= origin) & (origin < end)).any():
                part = self.element(inputs[i], np.where(mine, origin - start, UNUSED))
                result = part if result is None else self._where(mine, index, part, result)
        return result

    def _where(self, mask: np.ndarray, index: Index, a: Variable, b: Variable) -> Variable:
        """``a`` in the rows of ``mask``, and ``b`` in the others that ``index`` uses."""
        known = mask[index != UNUSED]
        if a is b or known.all() or not known.any():
            return a if known.all() else b
        key = "mask", mask.tobytes()
        if key not in self._made:
            new = self._made[key] = pt.dscalar()
            self.leaves[new] = Leaf(pt.constant(mask), np.arange(mask.size))
        return self._apply(ps.switch, self._cast(self._made[key], "bool"), a, b)

    def _along(self, x: Variable, axes: Any, index: Index) -> list[Variable]:
        """The terms of a reduction of ``x``, for positions in its result."""
        return [self.element(x, _take(line, index)) for line in self._lines(x, axes)]

    def _lines(self, x: Variable, axes: Any) -> np.ndarray:
        """Positions in ``x``: (along the axes, across the others)."""
        axes = tuple(range(x.ndim) if axes is None else np.atleast_1d(axes).astype(int))
        positions = np.moveaxis(self._positions(x), axes, range(len(axes)))
        length = int(np.prod(positions.shape[: len(axes)]))
        return positions.reshape(self._short(length, "a sum, product or maximum"), -1)

    def _neighbours(self, x: Variable, index: Index) -> tuple[list[Index], Index]:
        """For an operation along an axis: the positions on each row's line, and its own place."""
        lines = self._lines(x.owner.inputs[0], x.owner.op.axis)
        place, line = np.divmod(np.argsort(lines.ravel())[index], lines.shape[1])
        return [np.where(index == UNUSED, UNUSED, row[line]) for row in lines], place

    def _log_softmax(self, x: Variable, index: Index) -> Variable:
        logits = x.owner.inputs[0]
        terms = [self.element(logits, other) for other in self._neighbours(x, index)[0]]
        return self._apply(ps.sub, self.element(logits, index), self._log_sum_exp(terms))

    def _cumulative(self, x: Variable, index: Index) -> Variable:
        op, neutral = (ps.add, 0) if x.owner.op.mode == "add" else (ps.mul, 1)
        others, place = self._neighbours(x, index)
        terms = []
        for k, other in enumerate(others):
            term = self.element(x.owner.inputs[0], np.where(k <= place, other, UNUSED))
            terms.append(self._where(k <= place, index, term, self._number(neutral, x.dtype)))
        return self._fold(op, terms)

    def _dot(self, x: Variable, index: Index) -> Variable:
        a, b = x.owner.inputs
        left, right = self._positions(a), self._positions(b)
        left, right = left[None] if a.ndim == 1 else left, right[:, None] if b.ndim == 1 else right
        terms = []
        for k in range(self._short(left.shape[-1], "a dot product")):
            pair = np.broadcast_arrays(left[..., :, k, None], right[..., None, k, :])
            factors = map(self.element, (a, b), (_take(part, index) for part in pair))
            terms.append(self._apply(ps.mul, *factors))
        return self._fold(ps.add, terms)

    def _log_sum_exp(self, terms: list[Variable]) -> Variable:
        apply, top = self._apply, self._fold(ps.maximum, terms)
        if len(terms) == 2:  # one exponential in place of two
            gap = apply(ps.neg, apply(ps.abs, apply(ps.sub, *terms)))
            rest = apply(ps.log1p, apply(ps.exp, gap))
        else:
            shares = [apply(ps.exp, apply(ps.sub, term, top)) for term in terms]
            rest = apply(ps.log, self._fold(ps.add, shares))
        return apply(ps.switch, apply(ps.isinf, top), top, apply(ps.add, top, rest))

    def _require(self, condition: Variable, x: Variable, index: Index) -> None:
        """Give each row of ``x`` its own share of a condition that PyMC has reduced by `all`."""
        op = condition.owner and condition.owner.op
        whole = self._is_leaf(condition) or op is None
        if (not whole or (self.panel and op is not None)) and (
            isinstance(op, (*VIEWS, All, basic.MakeVector))
            or isinstance(scalar_op(condition), ps.AND)
        ):
            for part in condition.owner.inputs[: 1 if isinstance(op, VIEWS) else None]:
                self._require(part, x, index)
            return
        shape, rows = self._shape(condition), self._shape(x)
        batch = min(len(shape), len(rows))
        while any(a not in (1, b) for a, b in zip(shape[:batch][::-1], rows[::-1], strict=False)):
            batch -= 1
        by_series = self.panel and batch == len(shape) == len(rows) > 1 and shape[0] > 1
        if whole and shape and not by_series:  # one flag for all rows, computed once
            if condition not in self._expansions:
                self._expansions[condition] = pt.all(condition)
            condition, shape, batch = self._expansions[condition], (), 0
        seen = self.checked.setdefault(condition, np.zeros(int(np.prod(shape)), bool))
        for line in self._lines(condition, range(batch, len(shape))):
            own = _take(np.broadcast_to(line.reshape(shape[:batch]), rows), index)
            seen[own[own != UNUSED]] = True
            holds, true = self._cast(self.element(condition, own), "bool"), self._number(1, "bool")
            holds = self._where(index != UNUSED, np.zeros_like(index), holds, true)
            if holds is not true:
                self.conditions.append(holds)

    def _broadcast(self, part: Variable, x: Variable, index: Index) -> Index:
        if self._shape(part) == self._shape(x):
            return index
        return _take(np.broadcast_to(self._positions(part), self._shape(x)), index)

    def _shape(self, x: Variable) -> tuple[int, ...]:
        return np.shape(self._value_of(x))

    def _positions(self, x: Variable) -> np.ndarray:
        shape = self._shape(x)
        return np.arange(int(np.prod(shape))).reshape(shape)

    @staticmethod
    def _short(length: int, what: str) -> int:
        if not 0 < length <= LONGEST_AXIS:
            raise NotElementwiseError(f"{what} over {length} elements")
        return length

    def _fold(self, op: Any, terms: Sequence[Variable]) -> Variable:
        return reduce(lambda a, b: self._apply(op, a, b), terms)

    def _apply(self, op: Any, *inputs: Variable, output: int = 0) -> Variable:
        """Equal operations on equal inputs give one variable."""
        key = op, inputs, output
        if key not in self._made:
            self._made[key] = Elemwise(op).make_node(*inputs).outputs[output]
        return self._made[key]

    def _cast(self, x: Variable, dtype: str) -> Variable:
        if isinstance(x, Constant):
            return self._number(x.data, dtype)
        return x if x.dtype == dtype else self._apply(scalar_op(x.astype(dtype)), x)

    def _number(self, value: Any, dtype: str) -> Variable:
        value = np.asarray(value).astype(dtype)
        return self._made.setdefault((dtype, value.tobytes()), pt.constant(value, dtype=dtype))


def _take(positions: np.ndarray, index: Index) -> Index:
    return np.where(index == UNUSED, UNUSED, positions.ravel()[index])
