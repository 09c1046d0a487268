"""Undo a link: write the log or the logit of a parameter with its exponentials taken out.

Each rule is an identity, and what has no rule is left as it is. So nothing is proved here. The
reader takes a family only if the result is affine in the path.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.raise_op import CheckAndRaise

from pymc_ums.families import READERS, Law
from pymc_ums.families.base import Tensor
from pymc_ums.reading.graphs.elementwise import SCATTERS, VIEWS, moved_inputs
from pymc_ums.reading.graphs.questions import as_float, constant, is_scalar, scalar_op
from pymc_ums.reading.graphs.rewriting import in_order, substitute
from pymc_ums.reading.graphs.summands import parted

_POWERS = {ps.Sqrt: 0.5, ps.Sqr: 2.0, ps.Reciprocal: -1.0}
_LOG_BASES = {ps.Log: 1.0, ps.Log2: math.log(2), ps.Log10: math.log(10)}
_LOG_OF_ZERO = -600.0  # finite, so that a count of 0 at an exposure of 0 adds 0 and not NaN


class Exponential(NamedTuple):
    """``sign * exp(offset + sum(weight * part))``. The parts see the path, and may cancel."""

    weights: dict[Variable, Tensor]
    offset: Tensor = 0.0
    sign: Tensor = 1.0

    def exponent(self) -> Variable:
        """As a graph."""
        parts = [x if constant(w) == 1 else as_float(w) * x for x, w in self.weights.items()]
        return reduce(pt.add, parts, as_float(self.offset))

    def times(self, other: "Exponential") -> "Exponential":
        """The product."""
        weights = dict(self.weights)
        for x, weight in other.weights.items():
            x = next((known for known in weights if _same(known, x)), x)
            weights[x] = weights.get(x, 0.0) + weight
        left = {x: weight for x, weight in weights.items() if constant(weight) != 0}
        return Exponential(left, self.offset + other.offset, self.sign * other.sign)

    def power(self, exponent: Tensor) -> "Exponential":
        """To an exponent that is free of the path."""
        sign = 1.0 if constant(self.sign) == 1 else as_float(self.sign) ** exponent
        offset = 0.0 if constant(self.offset) == 0 else self.offset * exponent
        return Exponential({x: w * exponent for x, w in self.weights.items()}, offset, sign)


class LinkReader:
    """Implements `pymc_ums.families.Link`."""

    def __init__(self, sees: Callable[[Variable], bool]) -> None:
        self._sees = sees
        self._known: dict[Variable, Exponential] = {}

    def sees(self, x: Tensor) -> bool:
        return self._sees(x)

    def read(self, rv: Variable, y: Tensor) -> tuple[Tensor, Law] | None:
        reader = READERS.get(type(rv.owner.op))
        return reader(self, y, *rv.owner.op.dist_params(rv.owner)) if reader else None

    def free(self, x: Tensor) -> Tensor:
        """The path cancels in the shape of Gamma(mu=m, sigma=m / 2), say."""
        if not self.sees(x):
            return as_float(x)
        whole = self._exponential(x)
        found = whole._replace(weights={})
        for exponent, weight in whole.weights.items():
            terms, rest = parted(exponent, self.sees)
            for part in (*(Exponential({y: w}) for y, w in terms), Exponential({}, rest)):
                found = found.times(part.power(weight))
        return as_float(x) if found.weights else found.sign * pt.exp(as_float(found.offset))

    def identity(self, x: Tensor) -> Tensor:
        logs = {
            y: _like(y, self.log(y.owner.inputs[0]) / _LOG_BASES[type(scalar_op(y))])
            for y in in_order([x])
            if type(scalar_op(y)) in _LOG_BASES and self.sees(y)
        }
        return as_float(substitute([x], logs)[0])

    def log(self, x: Tensor) -> Tensor:
        found = self._exponential(x)
        if constant(found.sign) != 1:
            invalid = pt.where(found.sign >= 0, np.float64(0), np.nan)
            found = found._replace(offset=found.offset + invalid)
        return found.exponent()

    def logit(self, x: Tensor) -> Tensor:
        if not (x.owner and self.sees(x)):
            return pt.special.logit(as_float(x))
        op, inputs = scalar_op(x), x.owner.inputs
        if isinstance(op, ps.Sigmoid):
            return self.identity(inputs[0])
        if isinstance(op, ps.Sub) and constant(inputs[0]) == 1:
            return -self.logit(inputs[1])
        is_reciprocal = isinstance(op, ps.Reciprocal) or (
            isinstance(op, ps.Pow) and constant(inputs[1]) == -1
        )
        if is_reciprocal or isinstance(op, ps.TrueDiv):  # a / (a + b) has the odds a / b
            top, bottom = (as_float(1), inputs[0]) if is_reciprocal else inputs
            if isinstance(scalar_op(bottom), ps.Add) and len(bottom.owner.inputs) == 2:
                for a, b in (bottom.owner.inputs, bottom.owner.inputs[::-1]):
                    if _same(a, top):
                        return self.log(a / b)
        if moved := _moved(x):
            return _rearranged(x, moved, [self.logit(inputs[i]) for i in moved])
        return pt.special.logit(x)

    def _exponential(self, x: Variable) -> Exponential:
        if x not in self._known:
            self._known[x] = self._follow(x) if self.sees(x) else _free(x)
        return self._known[x]

    def _follow(self, x: Variable) -> Exponential:
        op, inputs, read = scalar_op(x), x.owner.inputs if x.owner else [], self._exponential
        if isinstance(op, ps.Exp | ps.Exp2):
            weight = 1.0 if isinstance(op, ps.Exp) else math.log(2)
            return Exponential({self.identity(inputs[0]): weight})
        if isinstance(op, ps.Mul):
            return reduce(Exponential.times, map(read, inputs))
        if isinstance(op, ps.TrueDiv):
            return read(inputs[0]).times(read(inputs[1]).power(-1.0))
        if type(op) in _POWERS:
            return read(inputs[0]).power(_POWERS[type(op)])
        if isinstance(op, ps.Pow) and not self.sees(inputs[1]):
            return read(inputs[0]).power(constant(inputs[1]) or as_float(inputs[1]))
        if isinstance(op, ps.Pow) and not self.sees(inputs[0]):
            return Exponential({self.identity(inputs[1]): pt.log(as_float(inputs[0]))})
        if isinstance(op, ps.Neg | ps.Abs | ps.Sign):  # PyMC turns tau into sigma with the last two
            found = read(inputs[0])
            if isinstance(op, ps.Sign):
                return Exponential({}, 0.0, found.sign)
            return found._replace(sign=-found.sign if isinstance(op, ps.Neg) else abs(found.sign))
        if not (x.owner and (moved := _moved(x))):
            return Exponential({pt.log(abs(x)): 1.0}, 0.0, pt.sign(x))
        parts = [read(inputs[i]) for i in moved]
        sign, *others = signs = [part.sign for part in parts]
        if not all(constant(y) == 1 for y in signs):
            is_one_number = is_scalar(sign) and not others
            sign = as_float(sign).squeeze() if is_one_number else _rearranged(x, moved, signs)
        exponent = _rearranged(x, moved, [part.exponent() for part in parts])
        return Exponential({exponent: 1.0}, 0.0, sign)


def _free(x: Variable) -> Exponential:
    if isinstance(scalar_op(x), ps.Exp):
        return Exponential({}, as_float(x.owner.inputs[0]))
    if (number := constant(x)) is not None and number > 0:
        return Exponential({}, math.log(number))
    x = as_float(x)
    return Exponential({}, pt.maximum(pt.log(abs(x)), _LOG_OF_ZERO), pt.sign(x))


def _moved(x: Variable) -> Sequence[int]:
    """The inputs whose elements ``x`` only picks or moves, which commutes with any scale."""
    op, scalar = x.owner.op, scalar_op(x)
    if x.dtype != "float64" or (isinstance(op, SCATTERS) and not op.set_instead_of_inc):
        return ()
    if isinstance(scalar, ps.Switch | ps.Second):
        return range(1, len(x.owner.inputs))
    if isinstance(scalar, ps.Identity | ps.Cast) or isinstance(op, (*VIEWS, CheckAndRaise)):
        return (0,)
    return moved_inputs(x)


def _rearranged(x: Variable, moved: Sequence[int], parts: Sequence[Tensor]) -> Variable:
    """``x``, with these in place of the inputs that it moves."""
    inputs = list(x.owner.inputs)
    for i, part in zip(moved, parts, strict=True):
        inputs[i] = _like(inputs[i], as_float(part))
    return x.owner.op.make_node(*inputs).outputs[x.index]


def _like(old: Variable, new: Variable) -> Variable:
    return new if new.type.broadcastable == old.type.broadcastable else pt.second(old, new)


def _same(a: Variable, b: Variable) -> bool:
    if constant(a) is not None:
        return constant(a) == constant(b)
    return a is b or equal_computations([a], [b])
