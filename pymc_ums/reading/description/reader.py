"""Write a block's description, under the model's present data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ums.distributions.validation import check_fits, naming
from pymc_ums.reading.blocks import Block, Point, Refusal
from pymc_ums.reading.description.decomposition import Decomposer
from pymc_ums.reading.description.rows import Column, Description, Factor, Observations
from pymc_ums.reading.description.sources import Family, Source
from pymc_ums.reading.graphs.elementwise import NotElementwiseError
from pymc_ums.reading.graphs.evaluation import Evaluator, has_draws
from pymc_ums.reading.graphs.loops import RowFunction
from pymc_ums.reading.graphs.questions import is_scalar
from pymc_ums.reading.graphs.rewriting import in_order, structural_key
from pymc_ums.reading.graphs.shapes import random_shape
from pymc_ums.reading.linear.entries import (
    MOST_ENTRIES,
    WIDEST,
    Entries,
    TooManyEntriesError,
    allowance,
)
from pymc_ums.reading.linear.interpreter import Derived, Pool
from pymc_ums.reading.linear.linearity import Kind
from pymc_ums.reading.linear.states import States

LARGEST_BAND = 100_000_000  # elements, with those of the border
UNNAMED = (
    "its law depends on a random variable that is not part of the model, such as a minibatch or a "
    ".dist(). Name that variable in the model"
)


class Reading(NamedTuple):
    """A description, and what its numbers stand for."""

    description: Description  # a factor for each source
    pool: Pool
    states: States


def too_wide(x: Variable, width: str) -> Refusal:
    """For a factor that ties too many states together."""
    return Refusal(
        x,
        f"it makes the state {width} wide, and the limit is {WIDEST} (less for more than "
        f"{LARGEST_BAND // WIDEST:,} states). An observation that sees the whole past, or "
        "series that all see each other, do that. Tie fewer series or time points together",
    )


class Reader:
    """Each reading meets the graphs of the last one, so new data need nothing compiled."""

    def __init__(
        self,
        block: Block,
        sources: Sequence[Source],
        compile_kwargs: Mapping[str, Any] | None = None,
        scalar: bool = False,
    ) -> None:
        """If ``scalar``, each row is to have one predictor, of one state."""
        self.block, self.sources, self._scalar = block, sources, scalar
        self.members = [block.model.rvs_to_values[rv] for rv in block.members]
        self._compile_kwargs = compile_kwargs
        self._derived: Derived = {}
        self._functions: dict[Hashable, RowFunction] = {}
        shaped = random_shape(block.model, block.members)
        unnamed = (Refusal(x.variable, UNNAMED) for x in sources if has_draws([x.graph]))
        self._refusal = Refusal(*shaped) if shaped else next(unnamed, None)

    def read(self, point: Point) -> Reading | Refusal:
        """``point`` is any of the model's, for its shapes."""
        if self._refusal:
            return self._refusal
        block, graphs = self.block, [x.graph for x in self.sources]
        value_of = Evaluator({x: point[x.name] for x in block.model.value_vars})
        pool = Pool(block.linearity, value_of, self._derived, block.model.check_bounds)
        pool.keeps_zeros, states = self._scalar, States(pool, self.members)
        # With more entries than these, a state or an observation sees too many states on average.
        paths = self.members[: len(block.paths)]
        curved = [x for x in in_order(graphs) if block.linearity.kind(x) == Kind.OTHER]
        rows = max([states.size, *(np.size(value_of(x)) for x in (*graphs, *curved))])
        width = WIDEST + sum(states.numbers[x].size for x in self.members[len(paths) :])
        most, x, description = allowance(rows, width), block.path, []
        try:
            if not self._scalar:
                pool.most = most // 2  # as each shock of a running sum will be two states
                states.telescope(pool, graphs, paths)
            pool.most, decomposer = most, Decomposer(pool, states, self._function, self._scalar)
            for source in self.sources:
                x = source.variable
                if isinstance(factor := self._factor(decomposer, pool, source), Refusal):
                    return factor
                description.append(factor)
        except NotElementwiseError as error:
            return Refusal(
                x,
                f"its density does not factor into observations of a few states, for it has {error}"
                ". Let each observation see a few sums of states, with indices that are data",
            )
        except TooManyEntriesError as error:
            if (count := error.args[0] * (most // pool.most)) > width * rows:
                return too_wide(x, f"up to about {count // rows:,}")
            return Refusal(
                x,
                f"its sums of states have {count:,} terms in all, and the limit is "
                f"{MOST_ENTRIES:,}. Tie fewer series or time points together",
            )
        return Reading(description, pool, states)

    def _factor(self, decomposer: Decomposer, pool: Pool, source: Source) -> Factor | Refusal:
        x, graph, whole, data, family, rows = source
        shape, nothing = np.shape(pool.value_of(data if family else graph)), Entries.total([])
        if family:
            with naming(x.name):
                check_fits("the path's part", pool.shape(graph), "the observations", shape)
            eta = decomposer.line(graph).rows(_spread(pool.numbered(graph), shape))
            return Factor(x.name, shape, nothing, [], _pieces(pool, family, eta, shape))
        if rows is None:
            rows = np.arange(np.prod(shape, dtype=int))
        if whole:
            found = decomposer.observations(graph, rows) if rows.size else []
            return Factor(x.name, shape, nothing, [], found)
        if data is not None and (gaps := np.isnan(pool.value_of(data))).any():
            if gaps.shape != shape:
                return Refusal(x, "its data hold NaN. Leave those rows out")
            rows = np.flatnonzero(~gaps)
        by_row = x not in (*self.block.model.potentials, *self.block.leaves)
        return Factor(x.name, shape, *decomposer(graph, rows, by_row))

    def _function(self, graph: Variable, inputs: list[Variable]) -> RowFunction:
        new = RowFunction(graph, inputs, self._compile_kwargs)
        return self._functions.setdefault(structural_key([graph], inputs), new)


def _pieces(pool: Pool, family: Family, eta: Entries, shape: tuple[int, ...]) -> list[Observations]:
    positions, found = np.arange(np.prod(shape, dtype=int)), []
    for form, graphs, active in family.pieces:
        columns = [
            Column(pool.constant(x), None)
            if is_scalar(x)
            else Column(pool.constant(x, _spread(pool.numbered(x), shape)), positions.size)
            for x in graphs
        ]
        inactive = np.flatnonzero(~_spread(pool.value_of(active), shape))
        own = inactive if inactive.size else None
        found.append(Observations(positions.size, form, [eta], columns, positions, own))
    return found


def _spread(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(x, shape).ravel()
