"""Prove, from a graph's structure, which of its variables are affine in the states."""

from collections.abc import Callable, Collection, Container, Iterator, Sequence
from enum import IntEnum

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum

from pymc_ums.reading.graphs.elementwise import VIEWS, moved_inputs
from pymc_ums.reading.graphs.questions import as_float, constant, scalar_op, sources, value_inputs
from pymc_ums.reading.graphs.rewriting import inlined
from pymc_ums.reading.graphs.summands import parted


class Kind(IntEnum):
    """How a variable depends on the model's free variables."""

    FIXED = 0  # by the data
    FREE = 1  # of the states
    AFFINE = 2  # in the states, given the parameters
    OTHER = 3


def post_order(
    x: Variable, parts: Callable[[Variable], Sequence[Variable]], done: Container[Variable]
) -> Iterator[Variable]:
    """Each variable behind ``x`` after its ``parts``. The caller puts each into ``done``."""
    stack = [x]
    while stack:
        if stack[-1] in done:
            stack.pop()
        elif waiting := [part for part in parts(stack[-1]) if part not in done]:
            stack += waiting
        else:
            yield stack.pop()


def core_op(x: Variable) -> object:
    """The operation that makes ``x``, without its loop over batch axes."""
    return getattr(x.owner.op, "core_op", x.owner.op)


class Linearity:
    """Classifies variables, for one choice of the value variables that are states."""

    def __init__(
        self,
        states: Collection[Variable],
        free: Collection[Variable],
        expansions: dict[Variable, Variable],
    ) -> None:
        """``free`` are all the value variables. ``expansions`` is a cache that may be shared."""
        self.expansions = expansions
        self._kinds = dict.fromkeys(free, Kind.FREE) | dict.fromkeys(states, Kind.AFFINE)
        self.states = set(states)
        self._free = set(free) - self.states

    def kind(self, x: Variable) -> Kind:
        """The best that can be proved."""
        for y in post_order(x, value_inputs, self._kinds):
            kind = max((self._kinds[part] for part in value_inputs(y)), default=Kind.FIXED)
            if kind >= Kind.AFFINE:
                kind = max(map(self.kind, self.operands(y)), default=Kind.OTHER)
            self._kinds[y] = kind
        return self._kinds[x]

    def sees(self, x: Variable) -> bool:
        """Does the value of ``x`` depend on a state?"""
        return self.kind(x) >= Kind.AFFINE

    def parameters(self, outputs: Sequence[Variable]) -> set[Variable]:
        """The free variables, other than states, on which their values depend."""
        return sources(outputs, self._free)

    def affine(self) -> list[Variable]:
        """The affine variables among those that `kind` has met."""
        return [x for x, kind in self._kinds.items() if kind == Kind.AFFINE]

    def operands(self, x: Variable) -> list[Variable]:
        """The inputs that see a state, if ``x`` is affine in them; else none."""
        if x.owner is None or x in self.states:
            return []
        if (expansion := self.expansion(x)) is not None:
            return [expansion]
        op, inputs, scalar = x.owner.op, x.owner.inputs, scalar_op(x)
        if isinstance(scalar, ps.Second):
            return [inputs[1]]
        seeing = [i for i, part in enumerate(inputs) if self.sees(part)]
        allowed: Container[int] = ()
        if moved := moved_inputs(x):
            # An index that the parameters set would change which states an observation sees.
            if all(self.kind(y) == Kind.FIXED for i, y in enumerate(inputs) if i not in moved):
                allowed = moved
        elif isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity):
            allowed = seeing
        elif isinstance(scalar, ps.Mul) or is_product(x):
            allowed = seeing[:1]
        elif isinstance(scalar, ps.Switch):
            allowed = 1, 2
        elif (
            isinstance(op, (*VIEWS, CheckAndRaise, Sum))
            or isinstance(scalar, ps.TrueDiv | ps.Cast)
            or (isinstance(op, CumOp) and op.mode == "add")
        ):
            allowed = (0,)
        linear = x.type.dtype == "float64" and all(i in allowed for i in seeing)
        return [inputs[i] for i in seeing] if linear else []

    def regrouped(self, x: Variable) -> Variable:
        """An affine ``x``, with its terms that are free of the states added up first."""
        terms, free = parted(x, self.sees)
        return pt.add(free, *(y if weight == 1 else as_float(weight) * y for y, weight in terms))

    def root(self, x: Variable) -> Variable | None:
        """The affine variable whose square ``x`` is, if there is one."""
        scalar = scalar_op(x)
        if scalar is None:
            return None
        first, *rest = x.owner.inputs
        is_square = (
            isinstance(scalar, ps.Sqr)
            or (isinstance(scalar, ps.Pow) and constant(rest[0]) == 2)
            or (isinstance(scalar, ps.Mul) and rest == [first])
        )
        return first if is_square and self.kind(first) == Kind.AFFINE else None

    def is_quadratic(self, x: Variable) -> bool:
        """Is ``x`` affine in the states and in squares of what is?"""
        ends: dict[Variable, bool] = {}
        for y in post_order(x, self.nonlinear_operands, ends):
            ends[y] = bool(
                self.kind(y) != Kind.OTHER or self.operands(y) or self.root(y) is not None
            )
        return all(ends.values())

    def nonlinear_operands(self, x: Variable) -> list[Variable]:
        """The `operands` of a variable that is not itself affine."""
        return self.operands(x) if self.kind(x) == Kind.OTHER else []

    def expansion(self, x: Variable) -> Variable | None:
        """The same value by simpler operations, for an inner graph or a linear system."""
        op, inputs, name = x.owner.op, x.owner.inputs, type(core_op(x)).__name__
        is_system = name in ("Solve", "SolveTriangular") and not self.sees(inputs[0])
        if x not in self.expansions and (is_system or isinstance(op, OpFromGraph)):
            self.expansions[x] = _by_inverse(x) if is_system else inlined(x)
        return self.expansions.get(x)


def is_product(x: Variable) -> bool:
    """Is ``x`` a matrix product or a convolution, and so linear in each of its first two inputs?"""
    return isinstance(core_op(x), Dot) or type(core_op(x)).__name__ == "Convolve1d"


def _by_inverse(x: Variable) -> Variable:
    op, (matrix, right) = core_op(x), x.owner.inputs
    options = {name: getattr(op, name) for name in ("lower", "unit_diagonal") if hasattr(op, name)}
    eye = pt.eye(matrix.shape[-1], dtype="float64")
    if type(op).__name__ == "Solve":
        inverse = pt.linalg.solve(matrix, eye, b_ndim=2)
    else:
        inverse = pt.linalg.solve_triangular(matrix, eye, b_ndim=2, **options)
    if getattr(op, "b_ndim", 2) == 1:
        return (inverse * right[..., None, :]).sum(axis=-1)
    return inverse @ right
