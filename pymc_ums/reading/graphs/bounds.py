"""What is left of a missing value once it is integrated out: its parameters must be valid."""

from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_ums.reading.graphs.elementwise import GATHERS, VIEWS
from pymc_ums.reading.graphs.evaluation import without_draws
from pymc_ums.reading.graphs.questions import constant, scalar_op, sources
from pymc_ums.reading.graphs.rewriting import substitute

_ONE = pt.constant(1.0, dtype="float64")
_POSITIVE = (ps.Exp, ps.Exp2, ps.Sigmoid, ps.Softplus)
_PARTIAL = (ps.Log, ps.Log2, ps.Log10, ps.Log1p, ps.Sqrt, ps.Pow, ps.ArcSin, ps.ArcCos, ps.ArcTanh)


def walls(model: Model, rv: Variable) -> list[Variable]:
    """Arrays of the value variables: 0 where the law of ``rv`` is valid, and else -inf.

    Conditions that hold at every point, such as exp(x) > 0, are left out.
    """
    parameters = model.replace_rvs_by_values(list(_parameters(model, rv)))
    free = set(model.value_vars)
    found = [~pt.isnan(x) for x in without_draws(parameters) if _can_be_nan(x, free)]
    if not isinstance(rv.owner.op, PartialObservedRV):  # whose observed part checks all elements
        (logp,) = without_draws(model.logp(vars=[rv], sum=False))
        found += [x for x in conditions(logp) if not sources([x], {model.rvs_to_values[rv]})]
    return [wall(x) for x in map(_simplified, found) if sources([x], free)]


def wall(condition: Variable) -> Variable:
    """0 where a condition holds, and else -inf."""
    return pt.switch(condition, np.float64(0), np.float64(-np.inf))


def conditions(logp: Variable) -> list[Variable]:
    """The arrays of which PyMC's parameter checks require every element."""
    checks = [x.owner for x in ancestors([logp]) if x.owner]
    stack = [
        x for node in checks if isinstance(node.op, CheckParameterValue) for x in node.inputs[1:]
    ]
    found = []
    while stack:
        x = stack.pop()
        if x.owner and isinstance(
            x.owner.op, pt.math.All | pt.basic.MakeVector | pt.basic.ScalarFromTensor
        ):
            stack += x.owner.inputs
        else:
            found.append(x)
    return list(dict.fromkeys(found))


def _parameters(model: Model, rv: Variable) -> Iterator[Variable]:
    """The real parameters of a law, and of the laws that it is made of."""
    for x in rv.owner.inputs:
        if x.owner and isinstance(x.owner.op, RNGConsumerOp) and x not in model.basic_RVs:
            yield from _parameters(model, x)
        elif getattr(x, "dtype", "").startswith("float"):
            yield x


def _can_be_nan(x: Variable, free: set[Variable]) -> bool:
    """Does it take a log, a root or the like of something random that may be negative?"""
    for y in ancestors([x]):
        if isinstance(op := scalar_op(y), _PARTIAL):
            whole = isinstance(op, ps.Pow) and (constant(y.owner.inputs[1]) or 0.5) % 1 == 0
            bounded = isinstance(op, ps.ArcSin | ps.ArcCos | ps.ArcTanh)
            first = y.owner.inputs[0]
            if not whole and sources([first if bounded else _sign(first)], free):
                return True
    return False


def _simplified(condition: Variable) -> Variable:
    """The same condition, free of what cannot decide it."""
    op = scalar_op(condition)
    if not isinstance(op, ps.GT | ps.GE | ps.LT | ps.LE):
        return condition
    low, high = condition.owner.inputs[:: 1 if isinstance(op, ps.LT | ps.LE) else -1]
    if constant(low) == 0:
        return _sign(high) > 0 if isinstance(op, ps.GT | ps.LT) else _sign(high) >= 0
    is_share = constant(high) == 1 and isinstance(scalar_op(_unmoved(low)), ps.Sigmoid)
    return pt.constant(np.True_) if is_share else condition


def _unmoved(x: Variable) -> Variable:
    """The array whose elements ``x`` picks or repeats."""
    while x.owner and (isinstance(x.owner.op, (*GATHERS, *VIEWS)) or _is_copy(x)):
        x = x.owner.inputs[0]
    return x


def _is_copy(x: Variable) -> bool:
    op = scalar_op(x)
    return isinstance(op, ps.Identity) or (isinstance(op, ps.Cast) and x.dtype == "float64")


def _sign(x: Variable) -> Variable:
    """``x`` without its positive factors; `_ONE` if it has no others."""
    base = _unmoved(x)
    op = scalar_op(base)
    if isinstance(op, _POSITIVE) or (isinstance(base, Constant) and np.all(base.data > 0)):
        return _ONE
    if not isinstance(op, ps.Mul | ps.TrueDiv | ps.Reciprocal | ps.Add | ps.Sqrt | ps.Pow):
        return x
    operands = base.owner.inputs[: 1 if isinstance(op, ps.Pow) else None]
    if not (left := [y for y in map(_sign, operands) if y is not _ONE]):
        return _ONE
    if not isinstance(op, ps.Mul | ps.TrueDiv):
        return x
    return substitute([x], {base: pt.second(base, pt.mul(_ONE, *left))})[0]
