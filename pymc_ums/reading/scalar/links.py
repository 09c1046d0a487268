"""Prove that a parameter is affine in the path, on its own scale or a log or logit scale.

The proof is by the graph's structure, one operation at a time, so it holds for every value of the
path. An operation with no rule here is refused, however affine it may look at a few points.
"""

import math
from collections.abc import Callable, Collection
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable, equal_computations
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Join
from pytensor.tensor.shape import SpecifyShape

from pymc_ums.errors import UnsupportedModelError
from pymc_ums.families import READERS, Affine, Law
from pymc_ums.families.base import Tensor
from pymc_ums.reading.graphs.elementwise import GATHERS
from pymc_ums.reading.graphs.questions import (
    as_float,
    constant,
    is_scalar,
    scalar_op,
    shape_of,
    sources,
)

_POWERS = {ps.Sqrt: 0.5, ps.Sqr: 2.0, ps.Reciprocal: -1.0}
_LOG_BASES = {ps.Log: 1.0, ps.Log2: math.log(2), ps.Log10: math.log(10)}
_LOG_OF_ZERO = -600.0  # finite, so that a count of 0 at an exposure of 0 adds 0 and not NaN

SUPPORTED_LAWS = (
    "Exponential, Weibull, Gamma (PyMC's or this package's, censored or not), Normal, StudentT, "
    "Poisson, NegativeBinomial, Bernoulli, Binomial and Gumbel"
)


class Signed(NamedTuple):
    """``sign * exp(log)``, where the sign is free of the path."""

    log: Affine
    sign: Tensor = 1.0


class LinkReader:
    """Implements `pymc_ums.families.Link` for one path."""

    def __init__(self, path: Variable, variables: Collection[Variable]) -> None:
        self._path = path
        self._variables = variables
        self._states = pt.arange(pt.prod(path.shape), dtype="int64").reshape(
            path.shape, ndim=path.ndim
        )
        self._indices: dict[Variable, Tensor] = {}
        self.same_state: list[Variable] = []
        """Conditions on the data: that the parts of a link see the same time point."""

    def sees(self, x: Tensor) -> bool:
        return self._path in sources([x], self._variables)

    def read(self, rv: Variable, y: Tensor) -> tuple[Affine, Law]:
        op = rv.owner.op
        if type(op) not in READERS:
            raise UnsupportedModelError(
                f"its law ({getattr(op, 'name', op)}) is not one of {SUPPORTED_LAWS}"
            )
        return READERS[type(op)](self, y, *op.dist_params(rv.owner))

    def free(self, x: Tensor, name: str) -> Tensor:
        if not self.sees(x):
            return as_float(x)
        try:  # the path may cancel, as in Gamma(mu=m, sigma=0.5 * m)
            log, sign = self._signed(x)
            if constant(log.slope) == 0:
                return sign * pt.exp(as_float(log.offset))
        except UnsupportedModelError:
            pass
        raise UnsupportedModelError(f"its {name} depends on the path. Keep the path out of it")

    def identity(self, x: Tensor) -> Affine:
        if not self.sees(x):
            return Affine(None, self._number(x), 0.0)
        if x is self._path:
            return Affine(self._states, 0.0, 1.0)
        op, inputs = scalar_op(x), x.owner.inputs
        seeing = [self.sees(i) for i in inputs]
        if isinstance(op, ps.Add):
            return reduce(self._add, map(self.identity, inputs))
        if isinstance(op, ps.Sub):
            return self._add(self.identity(inputs[0]), self.identity(inputs[1]).times(-1.0))
        if isinstance(op, ps.Neg):
            return self.identity(inputs[0]).times(-1.0)
        if isinstance(op, ps.Mul) and sum(seeing) == 1:
            factors = [self._number(i) for i in inputs if not self.sees(i)]
            return reduce(Affine.times, factors, self.identity(inputs[seeing.index(True)]))
        if isinstance(op, ps.TrueDiv) and not seeing[1]:
            return self.identity(inputs[0]).times(_reciprocal(self._number(inputs[1])))
        if type(op) in _LOG_BASES:
            return self.log(inputs[0]).times(1 / _LOG_BASES[type(op)])
        return self._rearranged(x, lambda part: Signed(self.identity(part))).log

    def log(self, x: Tensor) -> Affine:
        log, sign = self._signed(x)
        return log if constant(sign) == 1 else log.plus(pt.where(sign >= 0, 0.0, np.nan))

    def logit(self, x: Tensor) -> Affine:
        if not self.sees(x):
            return Affine(None, pt.special.logit(as_float(x)), 0.0)
        if x is self._path:
            raise _not_affine("the path itself as a probability")
        op, inputs = scalar_op(x), x.owner.inputs
        if isinstance(op, ps.Sigmoid):
            return self.identity(inputs[0])
        if isinstance(op, ps.Sub) and constant(inputs[0]) == 1:
            return self.logit(inputs[1]).times(-1.0)
        is_reciprocal = isinstance(op, ps.Reciprocal) or (
            isinstance(op, ps.Pow) and constant(inputs[1]) == -1
        )
        if is_reciprocal or isinstance(op, ps.TrueDiv):  # a / (a + b) has the odds a / b
            top, bottom = (as_float(1), inputs[0]) if is_reciprocal else inputs
            if isinstance(scalar_op(bottom), ps.Add) and len(bottom.owner.inputs) == 2:
                for a, b in (bottom.owner.inputs, bottom.owner.inputs[::-1]):
                    if _same(a, top):
                        return self.log(a / b)
        return self._rearranged(x, lambda part: Signed(self.logit(part))).log

    def _signed(self, x: Variable) -> Signed:
        op = None if x in self._variables else scalar_op(x)
        if isinstance(op, ps.Exp | ps.Exp2):
            scale = 1.0 if isinstance(op, ps.Exp) else math.log(2)
            return Signed(self.identity(x.owner.inputs[0]).times(scale))
        if not self.sees(x):
            if (number := constant(x)) is not None and number > 0:
                return Signed(Affine(None, math.log(number), 0.0))
            x = as_float(x)
            return Signed(
                Affine(None, pt.maximum(pt.log(pt.abs(x)), _LOG_OF_ZERO), 0.0), pt.sign(x)
            )
        if x is self._path:
            raise _not_affine("the path itself as a scale, rate or mean that must be positive")
        inputs = x.owner.inputs
        if isinstance(op, ps.Mul):
            return reduce(self._multiply, map(self._signed, inputs))
        if isinstance(op, ps.TrueDiv):
            return self._multiply(self._signed(inputs[0]), _power(self._signed(inputs[1]), -1.0))
        if type(op) in _POWERS:
            return _power(self._signed(inputs[0]), _POWERS[type(op)])
        if isinstance(op, ps.Pow) and not self.sees(inputs[1]):
            return _power(self._signed(inputs[0]), self._number(inputs[1]))
        if isinstance(op, ps.Pow) and not self.sees(inputs[0]):
            return Signed(self.identity(inputs[1]).times(pt.log(as_float(inputs[0]))))
        if isinstance(op, ps.Neg | ps.Abs | ps.Sign):  # PyMC turns tau into sigma with the last two
            log, sign = self._signed(inputs[0])
            if isinstance(op, ps.Sign):
                return Signed(Affine(None, 0.0, 0.0), sign)
            return Signed(log, -sign if isinstance(op, ps.Neg) else abs(sign))
        return self._rearranged(x, self._signed)

    def _rearranged(self, x: Variable, read: Callable[[Variable], Signed]) -> Signed:
        """Read through operations that move elements about, and so commute with any scale."""
        op, inputs = x.owner.op, x.owner.inputs
        scalar = scalar_op(x)
        if isinstance(scalar, ps.Second):
            return read(inputs[1])
        if isinstance(scalar, ps.Identity) or (
            isinstance(scalar, ps.Cast) and x.dtype == "float64"
        ):
            return read(inputs[0])
        if isinstance(scalar, ps.Switch):
            moved = [1, 2]
        elif isinstance(op, Join):
            moved = [i for i, part in enumerate(inputs) if part.ndim == x.ndim]
        elif isinstance(op, (ViewOp, SpecifyShape, CheckAndRaise, *GATHERS)):
            moved = [0]
        else:
            raise _not_affine(f"`{scalar or op}`")
        if any(self.sees(part) for i, part in enumerate(inputs) if i not in moved):
            raise _not_affine(f"`{scalar or op}` with a condition or index that depends on it")

        def apply(parts: list[Tensor]) -> Tensor:
            if len(parts) == 1 and is_scalar(parts[0]) and not isinstance(op, CheckAndRaise):
                return parts[0].squeeze() if isinstance(parts[0], Variable) else parts[0]
            arguments = list(inputs)
            for i, part in zip(moved, parts, strict=True):
                part = part if isinstance(part, Variable) else as_float(part)
                arguments[i] = pt.broadcast_to(part, shape_of(inputs[i]))
            return op.make_node(*arguments).outputs[x.index]

        logs, signs = zip(*(read(inputs[i]) for i in moved), strict=True)
        indices, offsets, slopes = zip(*logs, strict=True)
        seen = {i for i in indices if i is not None}
        if not seen or (len(seen) == 1 and isinstance(scalar, ps.Switch)):
            index = next(iter(seen), None)
        else:
            index = apply([pt.zeros((), "int64") if i is None else i for i in indices])
        index = self._indices.setdefault(x, index)  # one object, so that a switch sees it is one
        return Signed(Affine(index, apply(list(offsets)), apply(list(slopes))), apply(list(signs)))

    def _add(self, a: Affine, b: Affine) -> Affine:
        if a.index is not None and b.index is not None and a.index is not b.index:
            self.same_state.append(pt.all(pt.eq(a.index, b.index)))
        return Affine(
            b.index if a.index is None else a.index, a.offset + b.offset, a.slope + b.slope
        )

    def _multiply(self, a: Signed, b: Signed) -> Signed:
        return Signed(self._add(a.log, b.log), a.sign * b.sign)

    @staticmethod
    def _number(x: Variable) -> Tensor:
        """A Python float if ``x`` is constant, so that slopes can cancel."""
        number = constant(x)
        return as_float(x) if number is None else number


def _power(x: Signed, exponent: Tensor) -> Signed:
    sign = 1.0 if constant(x.sign) == 1 else as_float(x.sign) ** exponent
    return Signed(x.log.times(exponent), sign)


def _reciprocal(x: Tensor) -> Tensor:
    return 1 / x if isinstance(x, Variable) or x != 0 else np.inf


def _same(a: Variable, b: Variable) -> bool:
    if constant(a) is not None:
        return constant(a) == constant(b)
    return equal_computations([a], [b])


def _not_affine(what: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"its link uses {what}, so it is not affine in one state of the path. Write the "
        "parameter as exp(a + b * h), as sigmoid(a + b * h) for a probability, or as a + b * h "
        "for a location or log_mean, where h may be indexed and a and b are free of it"
    )
