"""Write each term of a logp as a weighted sum of squares, of observations and of a constant."""

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.tensor.math import Sum

from pymc_ums.core.numerics.jit import Index
from pymc_ums.reading.graphs.bounds import wall
from pymc_ums.reading.graphs.elementwise import NotElementwiseError, Scalarised, scalarise
from pymc_ums.reading.graphs.questions import scalar_op
from pymc_ums.reading.vector.entries import ONE, Entries
from pymc_ums.reading.vector.interpreter import Interpreter, Pool
from pymc_ums.reading.vector.linearity import Kind, is_product, moved_inputs, post_order
from pymc_ums.reading.vector.states import States

MOST_PREDICTORS = 16
"""Of one observation. Its pseudo-data cost about the square of that many evaluations."""


class Powers(NamedTuple):
    """Row r adds ``weight[r] * predictor[r] ** power``."""

    size: int
    weight: Entries
    predictor: Entries
    power: int  # 1 or 2


class Observations(NamedTuple):
    """Row r adds ``weight[r] * graph(*predictors[:, r], *columns[:, r])``."""

    size: int
    weight: Entries
    graph: Variable
    inputs: list[Variable]  # those of the predictors first
    predictors: list[Entries]
    columns: list[Entries]
    positions: Index  # of the rows in their variable of the graph


class Decomposed(NamedTuple):
    """One term of the logp."""

    constant: Entries
    powers: list[Powers]
    observations: list[Observations]


class Decomposer:
    """Raises `NotElementwiseError` for a term that has no such form."""

    def __init__(self, pool: Pool, states: States) -> None:
        self._pool, self._linearity = pool, pool.linearity
        self._affine = Interpreter(pool, states.entries)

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
                predictor = self._affine(x if root is None else root).rows(elements)
                found.powers.append(
                    Powers(elements.size, weight, predictor, 1 + (root is not None))
                )
            else:
                found.observations.extend(self._observations(x, elements, weight))
        return found

    def _observations(self, x: Variable, rows: Index, weight: Entries) -> list[Observations]:
        """The predictors are the last affine variables, or earlier ones if those are fewer."""
        scalarised, best = self._read(x, rows, weight, late := True)
        if len(best.predictors) > 1:
            with suppress(NotElementwiseError):
                other = self._read(x, rows, weight, late=False)
                if len(other[1].predictors) < len(best.predictors):
                    (scalarised, best), late = other, False
        if shapes := self._shapes(scalarised):
            with suppress(NotElementwiseError):
                unshifted = self._read(x, rows, weight, late, shapes)
                if len(unshifted[1].predictors) <= len(best.predictors):
                    scalarised, best = unshifted
        if len(best.predictors) > MOST_PREDICTORS:
            raise NotElementwiseError(
                f"{len(best.predictors)} separate linear predictors in one observation, where the "
                f"limit is {MOST_PREDICTORS}"
            )
        found = [best]
        for condition, elements in scalarised.unreached:
            ones = Entries.of(np.arange(elements.size), ONE)
            found.append(self._read(self._pool.derive(condition, wall), elements, ones, True)[1])
        return found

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

    def _read(
        self,
        x: Variable,
        rows: Index,
        weight: Entries,
        late: bool,
        shapes: Collection[Variable] = (),
    ) -> tuple[Scalarised, Observations]:
        linearity, pool = self._linearity, self._pool

        def is_leaf(y: Variable) -> bool:
            kind = linearity.kind(y)
            if kind == Kind.AFFINE and shapes and self._is_shifted(y, shapes):
                return False
            return kind < Kind.AFFINE or (kind == Kind.AFFINE and (late or self._combines(y)))

        def is_fixed(y: Variable) -> bool:
            return linearity.kind(y) == Kind.FIXED

        scalarised = scalarise(
            x,
            rows,
            is_leaf,
            pool.value_of,
            is_fixed,
            checks=pool.checks,
            expansions=linearity.expansions,
        )
        if not all(map(is_fixed, scalarised.indices)):
            raise NotElementwiseError("an index or a mask that is random")
        leaves = {
            scalar: self._affine(variable).rows(index)
            for scalar, (variable, index) in zip(scalarised.inputs, scalarised.leaves, strict=True)
        }
        predictors = {k: part for k, part in leaves.items() if np.any(part.column != ONE)}
        columns = {k: part for k, part in leaves.items() if k not in predictors}
        parts = [*predictors, *columns], [*predictors.values()], [*columns.values()]
        return scalarised, Observations(rows.size, weight, scalarised.graph, *parts, rows)

    def _combines(self, x: Variable) -> bool:
        """Is an affine variable more than a shifted and scaled copy of one other?"""
        operands = self._linearity.operands(x)
        if len(operands) != 1:
            return True
        simple = hasattr(x.owner.op, "scalar_op") and not isinstance(x.owner.op, Sum)
        return not (simple or moved_inputs(x))
