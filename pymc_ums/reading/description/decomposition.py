"""Write each term of a logp as a weighted sum of squares, of observations and of a constant."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.math import Sum

from pymc_ums.core.numerics.jit import Index
from pymc_ums.reading.description.rows import Column, Observations, Powers
from pymc_ums.reading.graphs.bounds import wall
from pymc_ums.reading.graphs.elementwise import (
    UNUSED,
    NotElementwiseError,
    Scalarised,
    moved_inputs,
    scalarise,
)
from pymc_ums.reading.graphs.loops import RowFunction
from pymc_ums.reading.graphs.questions import scalar_op, value_inputs
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.linear.entries import ONE, Entries
from pymc_ums.reading.linear.interpreter import Interpreter, Pool
from pymc_ums.reading.linear.linearity import Kind, is_product, post_order
from pymc_ums.reading.linear.states import States

MOST_PREDICTORS = 16
"""Of one observation. Its pseudo-data cost about the square of that many evaluations."""


class Decomposed(NamedTuple):
    """The parts of a `Factor`."""

    constant: Entries
    powers: list[Powers]
    observations: list[Observations]


class _Read(NamedTuple):
    """Some rows as a function of scalars, and the entries that each of those stands for."""

    scalarised: Scalarised
    predictors: dict[Variable, Entries]
    columns: dict[Variable, Column]


class Decomposer:
    """Raises `NotElementwiseError` for a term that has no such form."""

    def __init__(
        self,
        pool: Pool,
        states: States,
        function: Callable[[Variable, list[Variable]], RowFunction],
        scalar: bool,
    ) -> None:
        """``function`` takes the graph of one row, and its inputs. See `Reader` for ``scalar``."""
        self._pool, self._linearity, self._function = pool, pool.linearity, function
        self._scalar, self._panel = scalar, scalar and len(*states.shapes.values()) == 2
        self.affine = Interpreter(pool, states.entries)

    def line(self, x: Variable) -> Entries:
        """As `affine`. The scalar kernels take an offset as it stands if it is one variable."""
        is_sum = self._scalar and self._linearity.sees(x)
        return self.affine(self._pool.derive(x, self._linearity.regrouped) if is_sum else x)

    def __call__(self, term: Variable, rows: Index, by_row: bool) -> Decomposed:
        """The sum of the flat elements ``rows`` of ``term``.

        With ``by_row`` each of them stays whole if it can: its parts may not be concave.
        """
        linearity = self._linearity
        if linearity.is_quadratic(term):
            found = self._split(term, rows, lambda x: bool(linearity.nonlinear_operands(x)))
            if all(self._is_concave(x) for x in found.powers):
                return found
        if by_row:
            try:
                return self._split(term, rows, lambda x: False)
            except NotElementwiseError:
                if not self._is_summed(term):
                    raise
        return self._split(term, rows, self._is_summed, squares=False)

    def _is_concave(self, powers: Powers) -> bool:
        """At the initial point. A square of the other sign is left to be an observation."""
        values = [np.ravel(self._pool.value_of(x)) for x in self._pool.starts]
        weight = powers.weight
        signs = weight.scale * np.concatenate([[1.0], *values])[weight.factors].prod(axis=1)
        return powers.power == 1 or not np.any(np.bincount(weight.row, signs) > 0)

    def _is_summed(self, x: Variable) -> bool:
        """Is ``x`` linear in a sum of something that is not affine?"""
        operands, seen = self._linearity.nonlinear_operands, set[Variable]()
        for y in post_order(x, operands, seen):
            if operands(y) and (isinstance(y.owner.op, Sum) or is_product(y)):
                return True
            seen.add(y)
        return False

    def _split(
        self, term: Variable, rows: Index, opens: Callable[[Variable], bool], squares: bool = True
    ) -> Decomposed:
        """``opens`` says whether to look inside a variable. The rest get columns of their own."""
        pool, size = self._pool, 0
        atoms: dict[Variable, int] = {}

        def source(x: Variable) -> Entries | None:
            nonlocal size
            if opens(x):
                return None
            elements = pool.numbered(x).ravel()
            atoms[x], size = size, size + elements.size
            return Entries.of(elements, atoms[x] + elements)

        total = Interpreter(pool, source)(term).rows(rows)
        total = total._replace(row=np.zeros_like(total.row)).merged()
        found = Decomposed(total.where(total.column == ONE), [], [])
        for x, first in atoms.items():
            own = total.where(
                (total.column >= first) & (total.column < first + pool.numbered(x).size)
            )
            elements, row = np.unique(own.column - first, return_inverse=True)
            if not elements.size:
                continue
            weight = own._replace(row=row, column=np.full(row.size, ONE))
            root = self._linearity.root(x) if squares and x is not term else None
            if root is not None or self._linearity.kind(x) == Kind.AFFINE:
                predictor = self.affine(x if root is None else root).rows(elements)
                found.powers.append(
                    Powers(elements.size, weight, predictor, 1 + (root is not None))
                )
            else:
                found.observations.extend(self.observations(x, elements, weight))
        return found

    def observations(
        self, x: Variable, rows: Index, weight: Entries | None = None
    ) -> list[Observations]:
        """The flat elements ``rows`` of ``x``, and then any bounds that belong to none of them."""
        best = self._by_line(x, rows) if self._scalar else self._by_fewest(x, rows)
        if len(best.predictors) > MOST_PREDICTORS:
            raise NotElementwiseError(
                f"{len(best.predictors)} separate linear predictors in one observation, where the "
                f"limit is {MOST_PREDICTORS}"
            )
        found = [self._of(best, rows.size, weight)._replace(positions=rows)]
        for condition, elements in best.scalarised.unreached:
            bound = self._pool.derive(condition, wall)
            read = self._by_line if self._scalar else self._by_fewest
            found.append(self._of(read(bound, elements), elements.size))
        return found

    def _of(self, read: _Read, size: int, weight: Entries | None = None) -> Observations:
        graph, columns = read.scalarised.graph, dict(read.columns)
        predictors = read.predictors or {pt.dscalar(): Entries.total([])}  # if it sees no state
        if weight is not None:
            column = Column.of(weight, size)
            if column.size or weight.factors.any() or column.entries.scale.tolist() != [1]:
                columns[factor := pt.dscalar()] = column
                graph = graph * factor
        law = self._function(graph, [*predictors, *columns])
        return Observations(size, law, [*predictors.values()], [*columns.values()], None)

    def _by_line(self, x: Variable, rows: Index) -> _Read:
        """The predictor is the last affine variable through which alone the states act.

        It stays put when its offset and slope move. A residual such as (y - line) / sigma does
        not, and a predictor's centre is frozen. So the search goes on behind one.
        """
        linearity = self._linearity
        order = [y for y in in_order([x]) if linearity.sees(y)]
        differences, residuals = set[Variable](), set[Variable]()
        for y in (y for y in order if linearity.kind(y) == Kind.AFFINE):
            op, operands = scalar_op(y), linearity.operands(y)
            if differences.intersection(operands):
                is_scaled = isinstance(op, ps.Mul | ps.TrueDiv)
                if is_scaled and Kind.FREE in map(linearity.kind, y.owner.inputs):
                    residuals.add(y)
            if isinstance(op, ps.Sub) or differences.intersection(operands):
                differences.add(y)
            if residuals.intersection(operands):
                residuals.add(y)
        front = {x}
        for y in (y for y in reversed(order) if y in front and y not in linearity.states):
            is_line = front == {y} and linearity.kind(y) == Kind.AFFINE and y not in residuals
            if is_line and len((found := self._read(x, rows, front.__contains__)).predictors) < 2:
                return found
            front.remove(y)
            front.update(filter(linearity.sees, value_inputs(y)))
        return self._read(x, rows, front.__contains__)

    def _by_fewest(self, x: Variable, rows: Index) -> _Read:
        """The predictors are the last affine variables, or earlier ones if those are fewer."""
        is_predictor: Callable[[Variable], bool] = lambda _: True  # noqa: E731
        best = self._read(x, rows, is_predictor)
        if len(best.predictors) > 1:
            with suppress(NotElementwiseError):
                if len((other := self._read(x, rows, self._combines)).predictors) < len(best[1]):
                    best, is_predictor = other, self._combines
        if shapes := self._shapes(best.scalarised):
            with suppress(NotElementwiseError):
                other = self._read(
                    x, rows, lambda y: is_predictor(y) and not self._is_shifted(y, shapes)
                )
                if len(other.predictors) <= len(best.predictors):
                    best = other
        return best

    def _shapes(self, scalarised: Scalarised) -> set[Variable]:
        """The parameters that enter both the law's form and, by a sum, one of its predictors.

        A negative binomial's logit holds the log of its size. The data pin down the rest alone, and
        a predictor's centre is frozen: so that rest has to be the predictor.
        """
        leaves = [variable for variable, _ in scalarised.leaves]
        in_form = self._linearity.parameters([x for x in leaves if not self._linearity.sees(x)])
        return in_form if any(self._is_shifted(x, in_form) for x in leaves) else set()

    def _is_shifted(self, x: Variable, shapes: Collection[Variable]) -> bool:
        """Is ``x`` a sum, or minus one, with a term that one of the ``shapes`` enters?"""
        linearity = self._linearity
        if not (isinstance(scalar_op(x), ps.Add | ps.Sub | ps.Neg) and linearity.sees(x)):
            return False
        return any(
            self._is_shifted(y, shapes)
            if linearity.sees(y)
            else linearity.parameters([y]) & {*shapes}
            for y in x.owner.inputs
        )

    def _read(self, x: Variable, rows: Index, is_predictor: Callable[[Variable], bool]) -> _Read:
        """``is_predictor`` says at which affine variables to stop."""
        kind, pool = self._linearity.kind, self._pool

        def is_leaf(y: Variable) -> bool:
            return kind(y) < Kind.AFFINE or (kind(y) == Kind.AFFINE and is_predictor(y))

        def is_fixed(y: Variable) -> bool:
            return kind(y) == Kind.FIXED

        scalarised = scalarise(
            x,
            rows,
            is_leaf,
            pool.value_of,
            is_fixed,
            checks=pool.checks,
            panel=self._panel,
            expansions=self._linearity.expansions,
        )
        if not all(map(is_fixed, scalarised.indices)):
            raise NotElementwiseError("an index or a mask that is random")
        found = _Read(scalarised, {}, {})
        for scalar, (variable, index) in zip(scalarised.inputs, scalarised.leaves, strict=True):
            if kind(variable) < Kind.AFFINE and np.size(pool.value_of(variable)) == 1:
                found.columns[scalar] = Column(self.affine(variable), None)
            elif np.any((part := self.line(variable).rows(index)).column != ONE):
                found.predictors[scalar] = self._dated(part, variable, index, rows)
            else:  # data that happen to be equal stay a vector, as the next ones may not be
                found.columns[scalar] = (Column.of if part.factors.any() else Column)(
                    part, rows.size
                )
        return found

    def _dated(self, part: Entries, variable: Variable, index: Index, rows: Index) -> Entries:
        """A row that makes no use of a predictor still belongs to its own element of it."""
        unused = index == UNUSED
        if not (self._scalar and unused.any() and np.all(unused | (index == rows))):
            return part
        return Entries.total([part, self.line(variable).rows(np.where(unused, rows, -1)).muted()])

    def _combines(self, x: Variable) -> bool:
        """Is an affine variable more than a shifted and scaled copy of one other?"""
        operands = self._linearity.operands(x)
        if len(operands) != 1:
            return True
        simple = hasattr(x.owner.op, "scalar_op") and not isinstance(x.owner.op, Sum)
        return not (simple or moved_inputs(x))
