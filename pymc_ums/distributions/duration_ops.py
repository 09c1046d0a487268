"""The random-variable Ops of the duration laws, and their hooks into PyMC and Numba."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import log
from pymc.logprob.transforms import Transform
from pytensor.gradient import zero_grad
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_ums import pymc_private
from pymc_ums.distributions import duration_laws as laws
from pymc_ums.distributions.duration_draws import draw_each, draw_many, draw_one
from pymc_ums.distributions.inputs import current_value
from pymc_ums.distributions.numba_draws import with_arity


class DurationRV(RandomVariable):
    """A duration, with parameters (log_mean, its `shapes`, resolution).

    Stored fits are found by a digest of each Op's class name, props and inputs. So a new kind of
    duration gets a new class, and the others stay as they are.
    """

    dtype = "floatX"
    law: Callable[..., Any]
    shapes: tuple[str, ...] = ()

    def __call__(self, *params: Any, merged: bool = False, **kwargs: Any) -> Any:
        if not merged:
            return super().__call__(*params, **kwargs)
        *others, resolution = params
        is_known = isinstance(resolution, Constant)
        floor = pt.constant(resolution.data / 2) if is_known else resolution / 2
        return MERGED[type(self)]()(*others, floor, resolution, **kwargs)

    def make_node(self, rng: Any, size: Any, *params: Any) -> Apply:
        node = super().make_node(rng, size, *params)
        # PyTensor pads parameters with axes, and imputation indexes them. A constant resolution
        # must remain a Constant, since that is how the cheap, unrounded density is chosen.
        resolution = node.inputs[-1]
        roots = graph_inputs([resolution])
        if resolution.owner is None or not all(isinstance(root, Constant) for root in roots):
            return node
        folded = pt.constant(current_value(resolution))
        return Apply(self, [*node.inputs[:-1], folded], [out.type() for out in node.outputs])

    @classmethod
    def describe(cls, *params: TensorVariable) -> laws.Law | laws.Merged:
        """Give the law at all the parameters before the resolution."""
        return cls.law(*params)

    @classmethod
    def standard_shapes(cls, values: Sequence[Any], absent: Any) -> tuple[Any, Any]:
        """Pick the power gamma, and the other shape, from the `values` of `shapes`."""
        named = dict(zip(cls.shapes, values, strict=True))
        return named.get("gamma", absent), named.get("zeta", named.get("kappa", absent))

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *args: Any) -> np.ndarray:
        """Draw durations, rounded where the resolution is positive."""
        log_mean, *shapes, resolution, size = args
        if size is None:
            size = np.broadcast_shapes(*map(np.shape, args[:-1]))
        gamma, shape = cls.standard_shapes(shapes, None)
        gamma = 1.0 if gamma is None else gamma
        return draw_many(rng, "kappa" in cls.shapes, log_mean, gamma, shape, resolution, size)


class MergedRV(DurationRV):
    """A duration that exceeds a floor, with parameters (log_mean, shapes, floor, resolution).

    The floor is half the resolution. Imputation sets the resolution alone to 0, and the variable
    is then the true duration's excess over the floor.
    """

    @classmethod
    def describe(cls, *params: TensorVariable) -> laws.Merged:
        return laws.Merged(cls.law(*params[:-1]), params[-1])

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *args: Any) -> np.ndarray:
        log_mean, *shapes, floor, resolution, size = args
        columns = np.broadcast_arrays(
            log_mean, *cls.standard_shapes(shapes, 1.0), floor, resolution
        )
        size = columns[0].shape if size is None else size
        rows = np.stack([np.broadcast_to(x, size).ravel() for x in columns], 1, dtype=np.float64)
        return draw_each(rng, "kappa" in cls.shapes, rows).reshape(size)


def _printed(name: str) -> tuple[str, str]:
    return name, f"\\operatorname{{{name}}}"


class ExponentialDurationRV(DurationRV):
    """The Op of `ExponentialDuration`."""

    name = "exponential_duration"
    signature = "(),()->()"
    _print_name = _printed("ExponentialDuration")
    law = staticmethod(laws.exponential)


class MergedExponentialDurationRV(MergedRV, ExponentialDurationRV):
    """The same with ``merged=True``."""

    name = "merged_exponential_duration"
    signature = "(),(),()->()"
    _print_name = _printed("MergedExponentialDuration")


class WeibullDurationRV(DurationRV):
    """The Op of `WeibullDuration`."""

    name = "weibull_duration"
    signature = "(),(),()->()"
    _print_name = _printed("WeibullDuration")
    law = staticmethod(laws.weibull)
    shapes = ("gamma",)


class MergedWeibullDurationRV(MergedRV, WeibullDurationRV):
    """The same with ``merged=True``."""

    name = "merged_weibull_duration"
    signature = "(),(),(),()->()"
    _print_name = _printed("MergedWeibullDuration")


class GammaDurationRV(DurationRV):
    """The Op of `GammaDuration`."""

    name = "gamma_duration"
    signature = "(),(),()->()"
    _print_name = _printed("GammaDuration")
    law = staticmethod(laws.gamma)
    shapes = ("zeta",)


class MergedGammaDurationRV(MergedRV, GammaDurationRV):
    """The same with ``merged=True``."""

    name = "merged_gamma_duration"
    signature = "(),(),(),()->()"
    _print_name = _printed("MergedGammaDuration")


class GeneralizedGammaDurationRV(DurationRV):
    """The Op of `GeneralizedGammaDuration`."""

    name = "generalized_gamma_duration"
    signature = "(),(),(),()->()"
    _print_name = _printed("GeneralizedGammaDuration")
    law = staticmethod(laws.generalized_gamma)
    shapes = ("gamma", "zeta")


class MergedGeneralizedGammaDurationRV(MergedRV, GeneralizedGammaDurationRV):
    """The same with ``merged=True``."""

    name = "merged_generalized_gamma_duration"
    signature = "(),(),(),(),()->()"
    _print_name = _printed("MergedGeneralizedGammaDuration")


class BurrDurationRV(DurationRV):
    """The Op of `BurrDuration`."""

    name = "burr_duration"
    signature = "(),(),(),()->()"
    _print_name = _printed("BurrDuration")
    law = staticmethod(laws.burr)
    shapes = ("gamma", "kappa")


class MergedBurrDurationRV(MergedRV, BurrDurationRV):
    """The same with ``merged=True``."""

    name = "merged_burr_duration"
    signature = "(),(),(),(),()->()"
    _print_name = _printed("MergedBurrDuration")


MERGED: dict[type, type] = {op.__bases__[1]: op for op in MergedRV.__subclasses__()}
"""The merged counterpart of each law's Op."""


@numba_core_rv_funcify.register(DurationRV)
def _numba_draw(op: DurationRV, node: Apply) -> Callable[..., float]:
    count, is_burr = len(op.ndims_params), "kappa" in op.shapes
    one, zero = count, count + 1  # The places of two constants that follow the parameters.
    gamma, shape = op.standard_shapes(range(1, 1 + len(op.shapes)), one)
    floor = count - 2 if isinstance(op, MergedRV) else zero

    @numba.njit
    def draw(rng: np.random.Generator, params: tuple) -> float:
        x = (*params, 1.0, 0.0)
        return draw_one(rng, is_burr, x[0], x[gamma], x[shape], x[floor], x[count - 1])

    return with_arity(draw, count)


@pymc_private.logprob.register(DurationRV)
def _duration_logp(
    op: DurationRV, values: list, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    return laws.logp(op.describe(*params[:-1]), values[0], params[-1])


@pymc_private.logcdf.register(DurationRV)
def _duration_logcdf(
    op: DurationRV, value: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    return laws.logcdf(op.describe(*params[:-1]), value, params[-1])


@pymc_private.logccdf.register(DurationRV)
def _duration_logccdf(
    op: DurationRV, value: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    return laws.logccdf(op.describe(*params[:-1]), value, params[-1])


@pymc_private.support_point.register(DurationRV)
def _duration_support_point(
    op: DurationRV, rv: TensorVariable, rng: Any, size: Any, *params: TensorVariable
) -> TensorVariable:
    point = _round(pt.exp(params[0]), params[-1])
    return pt.full(rv.shape, pt.maximum(point, params[-1]) if isinstance(op, MergedRV) else point)


def _round(y: TensorVariable, resolution: TensorVariable) -> TensorVariable:
    return pt.switch(resolution > 0, zero_grad(pt.floor(y / resolution + 0.5) * resolution), y)


class TrueDurationTransform(Transform):
    """Sample an unobserved, rounded duration through the log of the true one.

    The recorded duration is discrete, and its probability is no density over the reals. So
    the "Jacobian" exchanges that probability for the density of the log of the true
    duration. Samplers see the same smooth target as without rounding, and the draws that
    they report are multiples of the resolution. For a merged duration, the true one's excess
    over the floor takes its place.
    """

    name = "log"
    ndim_supp = 0

    def __init__(self, op: type[DurationRV]) -> None:
        self.op = op

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        if issubclass(self.op, MergedRV):
            return pt.log(value - inputs[-2])
        return pt.log(pt.switch(pt.eq(value, 0), inputs[-1] / 4, value))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        true = pt.exp(value) + inputs[-2] if issubclass(self.op, MergedRV) else pt.exp(value)
        return _round(true, inputs[-1])

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        _rng, _size, *params, resolution = inputs
        law = self.op.describe(*params)
        exact = laws.logp(law, pt.exp(value), pt.constant(0.0)) + value
        rounded = laws.logp(law, self.backward(value, *inputs), resolution)
        return pt.switch(pt.isinf(rounded), -np.inf, exact - rounded)


@pymc_private.default_transform.register(DurationRV)
def _duration_transform(op: DurationRV, rv: TensorVariable) -> Transform:
    return log if laws.is_exact(rv.owner.inputs[-1]) else TrueDurationTransform(type(op))
