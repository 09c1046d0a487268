"""Prove that the steps of a scan are affine in its states and shocks, and find the matrices."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ums.core.numerics.jit import Index
from pymc_ums.reading.graphs.elementwise import NotElementwiseError
from pymc_ums.reading.graphs.evaluation import Evaluator
from pymc_ums.reading.graphs.questions import constant, scalar_op
from pymc_ums.reading.graphs.rebuilding import NearMiss, Probe, Rebuilder, short_of
from pymc_ums.reading.graphs.staging import shared_data
from pymc_ums.reading.linear.entries import ONE, Entries, TooManyEntriesError, allowance
from pymc_ums.reading.linear.interpreter import Interpreter, Pool
from pymc_ums.reading.linear.linearity import Kind, Linearity
from pymc_ums.reading.spellings.recursions import mean_and_root
from pymc_ums.reading.spellings.scans import Steps
from pymc_ums.reading.spellings.vector_chain import times_vector


class Shock(NamedTuple):
    """A Gaussian variable as mean + root ε."""

    rv: Variable
    shape: tuple[int, ...]
    mean: Variable
    root: Variable

    @classmethod
    def of(cls, rv: Variable, probe: Probe) -> "Shock":
        """Of a variable of the model, or of one whose shape is static."""
        shape = probe(rv)[0].shape if rv in probe.variables else rv.type.shape
        return cls(rv, shape, *mean_and_root(rv, probe.variables))

    @property
    def size(self) -> int:
        """Its number of elements."""
        return int(np.prod(self.shape))


def from_standard(shocks: Sequence[Shock], pool: Variable) -> dict[Variable, Variable]:
    """Each variable, if ``pool`` holds their ε laid end to end."""
    found, start = {}, 0
    for x in shocks:
        own = pool[start : start + x.size].reshape(x.shape)
        found[x.rv], start = x.mean + times_vector(x.root, own), start + x.size
    return found


class Coefficients:
    """A scan's steps as sparse matrices, with a row for each state at each time.

    Attributes
    ----------
    gains : Entries
        The columns are positions in ``steps.past``.
    roots : Entries
        The columns are positions among the ε of ``shocks``.
    index : (n, shocks of a step)
        The positions of each step's ε.
    """

    def __init__(self, steps: Steps, shocks: Sequence[Shock], probe: Probe) -> None:
        self.steps, self.shocks, self._probe = steps, list(shocks), probe
        self.size = sum(x.size for x in shocks)
        standard = pt.tensor(dtype="float64", shape=(self.size,))
        # Stand-ins keep the shocks' own scales, which are never singular, apart from the others.
        scales = {x.root: x.root.type() for x in shocks if constant(x.root) is None}
        apart = [x._replace(root=scales.get(x.root, x.root)) for x in shocks]
        convert = Rebuilder(from_standard(apart, standard), probe.variables)
        now, before = convert(steps.now), convert(steps.before)
        zeros = {x: np.zeros(x.type.shape) for x in (standard, steps.past)}
        self._blank = Rebuilder({x: pt.zeros(x.type.shape) for x in zeros}, probe.variables)
        self._scaled = Rebuilder({new: old for old, new in scales.items()}, probe.variables)

        variables = list(probe.variables)
        values = zip([*variables, *scales.values()], probe(*variables, *scales), strict=True)
        point = dict(values)
        data = [x for x in shared_data([now]) if x.dtype.startswith("float")]
        linearity = Linearity(list(zeros), [*point, *data], {})
        _prove(linearity, now, probe)
        self._pool = Pool(linearity, Evaluator(point | zeros), {}, checks=False)
        self._pool.most = allowance(steps.n * steps.size) // 2  # a band spans two steps
        first = {standard: 0, steps.past: self.size}

        def source(x: Variable) -> Entries | None:
            numbers = np.arange(zeros[x].size) if x in zeros else None
            return None if numbers is None else Entries.of(numbers, first[x] + numbers)

        interpret = Interpreter(self._pool, source)
        try:
            entries = interpret(now).merged()
        except (NotElementwiseError, TooManyEntriesError):
            raise NearMiss("each of its states takes in too many others, or shocks") from None
        gains = entries.where(entries.column >= self.size)
        self.gains = gains._replace(column=gains.column - self.size)
        self.roots = entries.where((entries.column != ONE) & (entries.column < self.size))
        self.index = _shocks_by_step(self.roots.row // steps.size, self.roots.column, steps.n)
        if (
            linearity.kind(before) == Kind.OTHER
            or np.isin(interpret(before).column, self.index).any()
        ):
            raise NearMiss("its initial values depend on the shocks of its steps")
        self.drift = self._scaled(self._blank(now))

    def factors(self, entries: Entries) -> list[Variable]:
        """The graphs that ``entries`` are made of, but for the shocks' own scales."""
        return [self._blank(x) for x in self._pool.behind(entries)]

    def matrix(self, entries: Entries, time: Index, shape: tuple[int, ...]) -> Variable:
        """A graph with axes (time, *shape), in which ``entries.column`` are flat positions.

        The time axis has a length of 1 if the entries are the same at all times.
        """
        entries, n, size = entries._replace(row=time).merged(), self.steps.n, int(np.prod(shape))
        keys = np.column_stack([entries.column, entries.scale, entries.factors])
        if np.all(np.unique(keys, axis=0, return_counts=True)[1] == n):
            entries, n = entries.where(entries.row == 0), 1
        places = entries.row * size + entries.column
        if not (nodes := self._pool.behind(entries)):
            values = np.bincount(places, entries.scale, n * size)
            return pt.constant(values.reshape(n, *shape), dtype="float64")
        kept = [
            np.zeros(1, np.intp),
            *(self._pool.starts[x] + self._pool.numbered(x).ravel() for x in nodes),
        ]
        pool = pt.concatenate([np.ones(1), *(x.ravel() for x in nodes)])
        columns = np.searchsorted(np.concatenate(kept, axis=None), entries.factors).T
        values = reduce(operator.mul, (pool[column] for column in columns)) * entries.scale
        result = pt.zeros(n * size, "float64")[places].inc(values).reshape((n, *shape))
        return self._scaled(self._blank(result))


def _prove(linearity: Linearity, now: Variable, probe: Probe) -> None:
    if linearity.kind(now) != Kind.OTHER:
        return
    culprit = next(x for x in short_of([now], probe.variables) if linearity.kind(x) == Kind.OTHER)
    raise NearMiss(f"it is not linear, because of `{scalar_op(culprit) or culprit.owner.op}`")


def _shocks_by_step(time: Index, column: Index, n: int) -> Index:
    time, column = np.unique([time, column], axis=1)
    if np.unique(column).size < column.size:
        raise NearMiss(
            "its steps share shocks. Give each its own, and take any moving average of the "
            "states after the scan"
        )
    if np.ptp(np.bincount(time, minlength=n)):
        raise NearMiss("some of its steps have fewer shocks than others")
    return column.reshape(n, column.size // n)
