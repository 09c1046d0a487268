"""Find where a logp curves in some states: in squares of them, and in predictors."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot

from pymc_ums.general.density import Density, is_buffer
from pymc_ums.reading.graphs.questions import constant, scalar_op, sources, value_inputs
from pymc_ums.reading.graphs.rewriting import in_order, substitute
from pymc_ums.reading.linear.linearity import Kind, Linearity, core_op, is_product

MOST_MIXED = 250  # elements


class Square(NamedTuple):
    """``atom`` is ``left * right``, or the absolute value of both, which are then the same."""

    atom: Variable
    left: Variable
    right: Variable

    def weight(self, logp: Variable) -> Variable:
        """The w for which ``-w left right / 2`` stands in for the atom's part of the logp.

        It is exact for a Normal law. For another it holds where the atom is zero.
        """
        slope = pt.grad(logp, self.atom, disconnected_inputs="ignore")
        (slope,) = substitute([slope], {self.atom: pt.zeros_like(self.atom)})
        return -2 * slope if self.left is not self.right else pt.maximum(-2 * slope, 0)

    def is_exact(self, logp: Variable) -> bool:
        """Is the logp linear in this square?"""
        slope = pt.grad(logp, self.atom, disconnected_inputs="ignore")
        return not (isinstance(scalar_op(self.atom), ps.Abs) or sources([slope], {self.atom}))


class Terms:
    """Of a logp in ``states``, with the ``inner`` variables whitened given those."""

    def __init__(
        self, density: Density, states: Collection[Variable], inner: Collection[Variable] = ()
    ) -> None:
        self.squares: list[Square] = []
        self.predictors: dict[Variable, list[Apply]] = {}
        """Each with the operations through which the logp sees it."""
        self.curved: set[Variable] = set()
        """Those in which the logp is not linear."""
        self.mixed: set[Variable] = set()
        """Those that then pass through a recursion, as in a renewal equation, and so are
        learnt together."""
        self.linearity, self._inner = density.linearity(states), set(inner)
        self._density, self._of_inner = density, density.linearity(inner)
        seen: set[Variable] = set()
        stack = [(density.logp, True, False)]
        while stack:
            x, is_linear, is_mixed = stack.pop()  # is the logp linear in x?
            if x in seen:
                continue
            seen.add(x)
            if square := self._square(x, is_linear):
                self.squares.append(square)
                continue
            operands = self.linearity.operands(x)
            is_mixed = is_mixed or isinstance(x.owner.op, Scan | CumOp)
            for part in dict.fromkeys(value_inputs(x)):
                if not (self.linearity.sees(part) and part.type.dtype == "float64"):
                    continue
                stays = is_linear and part in operands
                if self._is_affine(part) or (not stays and self._is_blend(part)):
                    self.predictors.setdefault(part, []).append(x.owner)
                    self.curved.update([part] * (not stays))
                    self.mixed.update([part] * is_mixed)
                else:
                    stack.append((part, stays, is_mixed))

        if sum(map(density.size, self.mixed)) > MOST_MIXED:
            self.mixed = set()

    def _is_affine(self, x: Variable) -> bool:
        is_affine = self.linearity.kind(x) == Kind.AFFINE
        is_own = not (self._of_inner.sees(x) or is_buffer(x))
        return is_affine and is_own and self._density.has_fixed_shape(x)

    def _square(self, x: Variable, is_linear: bool) -> Square | None:
        op, inputs = scalar_op(x), x.owner.inputs if x.owner else []
        if isinstance(op, ps.Sqr | ps.Abs) or (isinstance(op, ps.Pow) and constant(inputs[1]) == 2):
            factors = inputs[:1] * 2
        elif isinstance(op, ps.Mul) or (
            inputs and isinstance(core_op(x), Dot) and self._density.size(x) == 1
        ):
            factors = [part for part in inputs if self.linearity.sees(part)]
        else:
            return None
        if len(factors) != 2 or (factors != inputs and factors[0] is not factors[1]):
            return None
        left, right = factors
        if left is right:
            is_read = self._is_affine(left) or self._is_residual(left)
        else:
            is_read = is_linear and self._is_affine(left) and self._is_affine(right)
        return Square(x, left, right) if is_read else None

    def _is_residual(self, x: Variable) -> bool:
        """Is ``x`` affine but for a smooth shift and scale, as in a nonlinear recursion?

        So is a difference of two functions of the states: a step of a path that has a transform.
        """
        linearity, stack, seen = self.linearity, [x], set[Variable]()
        while stack:
            operands = linearity.operands(y := stack.pop())
            is_step = isinstance(scalar_op(y), ps.Sub) and len(operands) == 2
            if linearity.kind(y) == Kind.AFFINE or is_step:
                return self._can_linearise(x)
            is_ratio = isinstance(scalar_op(y), ps.TrueDiv)
            parts = y.owner.inputs[:1] if is_ratio else operands
            stack += [part for part in parts if part not in seen and linearity.sees(part)]
            seen.update(stack)
        return False

    def _is_blend(self, x: Variable) -> bool:
        """Is ``x`` a matrix times a function of the states? Then the data see x, and not those."""
        return is_product(x) and bool(self.linearity.operands(x)) and self._can_linearise(x)

    def _can_linearise(self, x: Variable) -> bool:
        if sources([x], self._inner) or not self._density.has_fixed_shape(x):
            return False
        return all(
            self.linearity.operands(y) or isinstance(y.owner.op, Elemwise)
            for y in in_order([x])
            if self.linearity.kind(y) == Kind.OTHER
        )


def linearised(
    x: Variable, linearity: Linearity, centred: Callable[[Variable], Variable]
) -> Variable:
    """The tangent of ``x`` at the states' centre. ``centred`` gives any variable's value there."""
    new: dict[Variable, Variable] = {}
    for y in in_order([x]):
        if linearity.kind(y) != Kind.OTHER:
            new[y] = y
        elif y.type.dtype != "float64":
            new[y] = centred(y)
        elif linearity.operands(y):
            new[y] = y.owner.op.make_node(*map(new.get, y.owner.inputs)).outputs[y.index]
        else:
            new[y] = value = centred(y)
            at = [pt.second(value, centred(part)) for part in y.owner.inputs]
            total = y.owner.op.make_node(*at).outputs[y.index].sum()
            for part, there in zip(y.owner.inputs, at, strict=True):
                if linearity.sees(new[part]):
                    new[y] = new[y] + pt.grad(total, there) * (new[part] - there)
    return new[x]
