"""The return of an asset with stochastic volatility, heavy tails and leverage."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Apply, Constant
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_ums import pymc_private
from pymc_ums.core.numerics.jit import cached
from pymc_ums.distributions import student
from pymc_ums.distributions.inputs import (
    as_float_tensor,
    check_declared_shape,
    current_shape,
    current_value,
    declared_shape,
    down_the_series,
    fit_to_shape,
    read_observed,
)
from pymc_ums.distributions.keywords import check_keywords, strict
from pymc_ums.distributions.numba_draws import with_arity
from pymc_ums.distributions.shocks import next_shocks
from pymc_ums.distributions.validation import naming, refuse


class AssetReturnRV(RandomVariable):
    """The Op of a normal `AssetReturn` with no leverage. Every parameter is elementwise."""

    name = "asset_return"
    signature = "(),()->()"
    dtype = "floatX"
    _print_name = ("AssetReturn", "\\operatorname{AssetReturn}")
    labels: tuple[str, ...] = ("log_variance", "mean")

    def __call__(self, *params: Any, labels: tuple[str, ...] | None = None, **kwargs: Any) -> Any:
        if labels is None:
            return super().__call__(*params, **kwargs)
        return _BY_LABELS[labels]()(*params, **kwargs)

    @classmethod
    def unpack(cls, params: Sequence[Any], absent: Any = None) -> list[Any]:
        """Give (log_variance, mean, nu, rho, shock), with `absent` for those that the Op lacks."""
        named = dict(zip(cls.labels, params, strict=True))
        return [named.get(label, absent) for label in LeveragedStudentReturnRV.labels]

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *args: Any) -> np.ndarray:
        """Draw returns; one whose parameters are out of range is NaN."""
        *params, size = args
        size = np.broadcast_shapes(*map(np.shape, params)) if size is None else size
        log_variance, mean, nu, rho, shock = cls.unpack(params)
        error = rng.standard_normal(size)
        if rho is not None:
            rho = np.where(np.abs(rho) < 1, rho, np.nan)
            error = rho * shock + np.sqrt((1 - rho) * (1 + rho)) * error
        if nu is not None:
            nu = np.where(nu > 2, nu, np.nan)
            error = error * np.sqrt((nu / 2 - 1) / rng.standard_gamma(nu / 2, size))
        return np.asarray(mean + np.exp(log_variance / 2) * error)


class StudentReturnRV(AssetReturnRV):
    """The same with `nu`."""

    name = "student_return"
    signature = "(),(),()->()"
    labels = ("log_variance", "mean", "nu")


class LeveragedReturnRV(AssetReturnRV):
    """The Op of a normal return with leverage.

    `shock` is the path's next standardised shock, as a graph of the path and its parameters.
    Where there is none, both it and `rho` are 0.
    """

    name = "leveraged_return"
    signature = "(),(),(),()->()"
    labels = ("log_variance", "mean", "rho", "shock")


class LeveragedStudentReturnRV(LeveragedReturnRV):
    """The same with `nu`."""

    name = "leveraged_student_return"
    signature = "(),(),(),(),()->()"
    labels: tuple[str, ...] = ("log_variance", "mean", "nu", "rho", "shock")  # type: ignore[assignment]


_BY_LABELS = {
    op.labels: op
    for op in (AssetReturnRV, StudentReturnRV, LeveragedReturnRV, LeveragedStudentReturnRV)
}


@cached(error_model="numpy")
def _draw_error(rng: np.random.Generator, is_t: bool, nu: float, rho: float, shock: float) -> float:
    if not abs(rho) < 1 or (is_t and not nu > 2):
        return np.nan
    error = rho * shock + np.sqrt((1 - rho) * (1 + rho)) * rng.standard_normal()
    return error * np.sqrt((nu / 2 - 1) / rng.standard_gamma(nu / 2)) if is_t else error


@numba_core_rv_funcify.register(AssetReturnRV)
def _numba_draw(op: AssetReturnRV, node: Apply) -> Callable[..., float]:
    count, is_t = len(op.labels), "nu" in op.labels
    _, _, nu, rho, shock = op.unpack(range(count), absent=count)

    @numba.njit
    def draw(rng: np.random.Generator, params: tuple) -> float:
        x = (*params, 0.0)
        return x[1] + np.exp(x[0] / 2) * _draw_error(rng, is_t, x[nu], x[rho], x[shock])

    return with_arity(draw, count)


@pymc_private.logprob.register(AssetReturnRV)
def _logp(
    op: AssetReturnRV, values: list, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    [y], (log_variance, mean, nu, rho, shock) = values, op.unpack(params)
    missing = pt.isnan(y)
    error = (pt.switch(missing, 0.0, y) - mean) * pt.exp(-log_variance / 2)
    share, delta, conditions = np.float64(1).astype(error.dtype), None, []
    if rho is not None:
        share = (1 - rho) * (1 + rho)
        delta = rho / pt.sqrt(share) * shock
        conditions.append(pt.abs(rho) < 1)
    if nu is None:
        standard = error if delta is None else error / pt.sqrt(share) - delta
        logp = -0.5 * (standard**2 + log_variance + pt.log(2 * np.pi * share))
    else:
        logp = student.log_density(error / pt.sqrt((nu - 2) * share), nu, delta)
        logp -= 0.5 * (log_variance + pt.log((1 - 2 / nu) * share))
        conditions.append(nu > 2)
    logp = pt.switch(missing, 0.0, logp)
    for condition in conditions:
        logp = pt.switch(condition, logp, -np.inf)
    return logp


def _log_tail(op: AssetReturnRV, y: Any, params: Sequence[TensorVariable], sign: int) -> Any:
    log_variance, mean, nu, rho, shock = op.unpack(params)
    error = (y - mean) * pt.exp(-log_variance / 2)
    if nu is not None and rho is not None:
        raise NotImplementedError("An AssetReturn with both nu and rho has no logcdf.")
    if nu is not None:
        return pm.StudentT.logcdf(sign * error, nu, 0.0, pt.sqrt(1 - 2 / nu))
    if rho is None:
        return pm.Normal.logcdf(sign * error, 0.0, 1.0)
    return pm.Normal.logcdf(sign * (error - rho * shock), 0.0, pt.sqrt((1 - rho) * (1 + rho)))


@pymc_private.logcdf.register(AssetReturnRV)
def _logcdf(op: AssetReturnRV, y: Any, rng: Any, size: Any, *params: Any, **kwargs: Any) -> Any:
    return _log_tail(op, y, params, 1)


@pymc_private.logccdf.register(AssetReturnRV)
def _logccdf(op: AssetReturnRV, y: Any, rng: Any, size: Any, *params: Any, **kwargs: Any) -> Any:
    return _log_tail(op, y, params, -1)


class AssetReturn(Continuous):
    r"""Return with log variance h: normal or Student-t, with or without leverage.

    .. math:: y_t = m_t + e^{h_t / 2} s_t \epsilon_t, \qquad \epsilon_t \sim N(0, 1)

    Without `nu`, :math:`s_t = 1`. With it, :math:`s_t^2 = (\nu - 2) / \chi^2_\nu`, so that
    :math:`s_t \epsilon_t` is a Student-t of unit variance. :math:`\epsilon_t` has correlation
    `rho` with the shock from :math:`h_t` to :math:`h_{t+1}`. The last state of the path, and one
    before a restart, has no such shock.

    Parameters
    ----------
    log_variance : tensor_like of float
        h. With `rho` it must be a `LatentAR1`, or elements of one, plus any terms free of it.
    mean : tensor_like of float, default 0
        m.
    rho : tensor_like of float, default 0
        The leverage, in (-1, 1). It is negative if a fall raises the next variance.
    nu : tensor_like of float, optional
        The degrees of freedom, above 2.

    Notes
    -----
    For k series of length n, `mean`, `rho` and `nu` may have shape (k, 1), (1, n), (k, n), and
    (k,) or (n,) if k differs from n.

    ``logp`` is the density given the whole path. With both `nu` and `rho` that is a non-central
    t, which has no ``logcdf`` here.

    NaN or masked values in an ``observed`` array are imputed by PyMC. Those that ``pm.set_data``
    puts in later add nothing to ``logp``.

    Examples
    --------
    >>> with pm.Model():
    ...     h = LatentAR1("h", mu=0.0, phi=0.97, sigma=0.2, shape=1000)
    ...     y = AssetReturn("y", h, rho=pm.Uniform("rho", -1, 1))
    """

    rv_op = AssetReturnRV()

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> TensorVariable:
        check_keywords(cls, kwargs, name)
        with naming(name):
            observed, y = read_observed(observed)
            if y is not None:
                refuse(
                    "the return", y, np.isinf(y), "Give a finite value, or NaN for a missing one."
                )
                check_declared_shape(y.shape, kwargs)
            return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    @strict
    def dist(
        cls, log_variance: Any, *, mean: Any = 0, rho: Any = 0, nu: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """Create an unnamed return, outside any model."""
        log_variance = as_float_tensor("log_variance", log_variance)
        shape = declared_shape(kwargs) or current_shape(log_variance)
        params = {"log_variance": log_variance}
        for label, given in {"mean": mean, "nu": nu, "rho": rho}.items():
            if label != "nu" or given is not None:
                x = as_float_tensor(label, given)
                _check_value(label, current_value(x))
                params[label] = down_the_series(label, x, shape)
        is_zero = isinstance(x, Constant) and not np.any(x.data)
        params = dict(zip(params, fit_to_shape(params, "the returns", kwargs), strict=True))
        if is_zero:
            del params["rho"]
        else:
            shock, linked = next_shocks(params["log_variance"])
            params |= {"rho": pt.switch(linked, params["rho"], 0.0), "shock": shock}
        return super().dist(list(params.values()), labels=tuple(params), **kwargs)


@pymc_private.support_point.register(AssetReturnRV)
def _support_point(op: AssetReturnRV, rv: TensorVariable, rng: Any, size: Any, *params: Any) -> Any:
    return pt.full(rv.shape, params[1])


def _check_value(label: str, value: np.ndarray | None) -> None:
    if value is None:
        return
    is_valid, remedy = {
        "mean": (np.isfinite(value), "Give a finite mean."),
        "rho": (np.abs(value) < 1, "Give a correlation in (-1, 1)."),
        "nu": (
            (value > 2) & np.isfinite(value),
            "A variance exists only for nu above 2. For normal errors, leave nu out.",
        ),
    }[label]
    refuse(label, value, ~is_valid, remedy)
