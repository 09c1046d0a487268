"""The stationary AR(1) path."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_ums.distributions.inputs import (
    allow_broadcast,
    as_float_array,
    as_float_tensor,
    current_length,
    current_shape,
    current_value,
    is_given,
    requested_shape,
)
from pymc_ums.distributions.keywords import check_keywords, strict
from pymc_ums.distributions.validation import Shape, check_fits, check_positive, naming, refuse


class LatentAR1RV(RandomVariable):
    """The Op of `LatentAR1`, with parameters (mu, phi, sigma, restart).

    The last axis of `restart` has the path's length. That of `mu` has it too, or is
    statically 1 if the mean is constant in time. `phi` and `sigma` have batch axes only.
    """

    name = "latent_ar1"
    signature = "(m),(),(),(n)->(n)"
    dtype = "floatX"
    _print_name = ("LatentAR1", "\\operatorname{LatentAR1}")

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        mu: np.ndarray,
        phi: np.ndarray,
        sigma: np.ndarray,
        restart: np.ndarray,
        size: tuple[int, ...] | None,
    ) -> np.ndarray:
        """Draw paths; a series whose parameters are out of range is NaN."""
        phi = np.where((np.abs(phi) < 1) & (sigma > 0), phi, np.nan)[..., None]
        if size is None:
            size = np.broadcast_shapes(mu.shape[:-1], phi.shape[:-1], restart.shape[:-1])
        n = restart.shape[-1]
        fresh = np.broadcast_to(restart | (np.arange(n) == 0), (*size, n))
        x = rng.standard_normal(fresh.shape) * np.asarray(sigma)[..., None]
        x /= np.where(fresh, np.sqrt((1 - phi) * (1 + phi)), 1.0)
        # Each pass doubles the number of past shocks summed, so log2(n) array passes suffice.
        weight = np.where(fresh, 0.0, phi)
        lag = 1
        while lag < n:
            x[..., lag:] += weight[..., lag:] * x[..., :-lag]
            weight[..., lag:] = weight[..., lag:] * weight[..., :-lag]
            lag *= 2
        return mu + x


@numba_core_rv_funcify.register(LatentAR1RV)
def _numba_draw(op: LatentAR1RV, node: Any) -> Callable[..., np.ndarray]:
    @numba.njit
    def draw(
        rng: np.random.Generator, mu: np.ndarray, phi: float, sigma: float, restart: np.ndarray
    ) -> np.ndarray:
        path = np.full(len(restart), np.nan)
        if abs(phi) < 1 and sigma > 0:
            stationary_sd = sigma / np.sqrt((1 - phi) * (1 + phi))
            x = 0.0
            for t in range(len(restart)):
                shock = rng.standard_normal()
                x = stationary_sd * shock if t == 0 or restart[t] else phi * x + sigma * shock
                path[t] = x
        return path + mu

    return draw


class LatentAR1(Continuous):
    r"""Stationary Gaussian AR(1) path, with time on the last axis.

    .. math::

        h_t - \mu_t = \phi (h_{t-1} - \mu_{t-1}) + \sigma \epsilon_t,
        \qquad \epsilon_t \sim N(0, 1)

    The first state, and each one that `restart` marks, is drawn from the stationary law
    :math:`N(\mu_t, \sigma^2 / (1 - \phi^2))`.

    Parameters
    ----------
    mu : tensor_like of float
        The mean: a scalar, or of shape (n,). For k series also (k, 1), (1, n), (k, n), and
        (k,) if k differs from n.
    phi : tensor_like of float
        The autocorrelation, in (-1, 1): a scalar, or for k series of shape (k,) or (k, 1).
    sigma : tensor_like of float
        The standard deviation of the innovations, shaped like `phi`.
    restart : tensor_like of bool, optional
        True where the path forgets its past, such as at each day's first trade. Of shape
        (n,) or (k, n).

    Notes
    -----
    Without ``shape`` or ``dims``, the length is that of `restart`, or else of `mu`.

    Examples
    --------
    >>> with pm.Model():
    ...     phi = pm.Uniform("phi", -1, 1)
    ...     h = LatentAR1("h", mu=0.0, phi=phi, sigma=0.2, shape=1000)
    """

    rv_op = LatentAR1RV()

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> TensorVariable:
        check_keywords(cls, kwargs, name)
        with naming(name):
            return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    @strict
    def dist(
        cls, mu: Any, phi: Any, sigma: Any, *, restart: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """Create an unnamed path, outside any model."""
        mu = as_float_tensor("mu", mu)
        phi = as_float_tensor("phi", phi)
        sigma = as_float_tensor("sigma", sigma)
        _check_values(mu, phi, sigma)
        if restart is not None:
            restart = _as_flags(restart)

        if is_given(kwargs.get("shape")):
            lengths = requested_shape(kwargs["shape"])
        elif is_given(kwargs.get("size")):
            lengths = (*requested_shape(kwargs["size"]), _implied_length(mu, restart))
        else:
            lengths = (*_implied_batch(mu, phi, sigma, restart), _implied_length(mu, restart))
        shape = tuple(current_length(length) for length in lengths)
        if not shape or shape[-1] == 0:
            raise ValueError(f"the shape is {shape}. A path needs at least one time point.")

        params = [
            _mean_over_time(mu, shape),
            _per_series("phi", phi, shape),
            _per_series("sigma", sigma, shape),
            _restart_over_time(restart, lengths[-1], shape),
        ]
        return super().dist(params, **kwargs)

    def support_point(
        rv: TensorVariable, size: Variable, mu: TensorVariable, *others: TensorVariable
    ) -> TensorVariable:
        """Start at the mean."""
        return pt.full(rv.shape, mu)

    def logp(
        value: TensorVariable,
        mu: TensorVariable,
        phi: TensorVariable,
        sigma: TensorVariable,
        restart: TensorVariable,
    ) -> TensorVariable:
        """Give the log density of each series."""
        is_valid = (pt.abs(phi) < 1) & (sigma > 0)
        x = value - mu
        fresh = restart[..., 1:]
        innovation_share = (1 - phi) * (1 + phi)
        squares = pt.switch(
            fresh,
            innovation_share[..., None] * x[..., 1:] ** 2,
            (x[..., 1:] - phi[..., None] * x[..., :-1]) ** 2,
        )
        sum_of_squares = innovation_share * x[..., 0] ** 2 + squares.sum(axis=-1)
        logp = (
            0.5 * pt.log(innovation_share) * (1 + fresh.sum(axis=-1))
            - (pt.log(sigma) + 0.5 * np.log(2 * np.pi)) * x.shape[-1]
            - 0.5 * sum_of_squares / sigma**2
        )
        return pt.switch(is_valid, logp, -np.inf)


def _check_values(mu: TensorVariable, phi: TensorVariable, sigma: TensorVariable) -> None:
    if (value := current_value(mu)) is not None:
        refuse("mu", value, ~np.isfinite(value), "Give a finite mean at every time.")
    if (value := current_value(phi)) is not None:
        remedy = "A stationary path needs phi in (-1, 1); for 1, use pm.GaussianRandomWalk."
        refuse("phi", value, ~(np.abs(value) < 1), remedy)
    check_positive("sigma", current_value(sigma))


def _as_flags(restart: Any) -> TensorVariable:
    is_symbolic = isinstance(restart, Variable)
    value = current_value(restart) if is_symbolic else as_float_array("restart", restart)
    if value is not None:
        remedy = "Give True or False for each time point, not a list of positions."
        refuse("restart", value, (value != 0) & (value != 1), remedy)
    flags = restart.astype(bool) if is_symbolic else pt.constant(np.asarray(value, dtype=bool))
    if flags.ndim == 0:
        raise ValueError("restart is a scalar. Give True or False for each time point.")
    return flags


def _implied_length(mu: TensorVariable, restart: TensorVariable | None) -> Any:
    if restart is not None:
        source = restart
    elif mu.ndim == 1 or (mu.ndim > 1 and current_shape(mu)[-1] != 1):
        source = mu
    else:
        raise ValueError("the path's length is unknown. Give `shape=` or `dims=`.")
    return source.shape[-1] if source.type.shape[-1] is None else source.type.shape[-1]


def _implied_batch(
    mu: TensorVariable, phi: TensorVariable, sigma: TensorVariable, restart: TensorVariable | None
) -> Shape:
    shapes = [current_shape(x)[:-1] for x in (mu, restart) if x is not None]
    has_series_axis = any(shapes)
    for label, x in (("phi", phi), ("sigma", sigma)):
        shape = current_shape(x)
        if x.ndim == 1 and not has_series_axis:
            n = current_length(_implied_length(mu, restart))
            if shape == (n,) and n not in (None, 1):
                raise ValueError(
                    f"{label} has the path's length, {n}, but cannot vary over time. "
                    f"For {n} series, give `shape=({n}, {n})`."
                )
        shapes.append(shape[:-1] if x.ndim > 1 and shape[-1] == 1 else shape)
    ndim = max(map(len, shapes))
    padded = [(1,) * (ndim - len(shape)) + shape for shape in shapes]
    return tuple(next((k for k in axis if k != 1), 1) for axis in zip(*padded, strict=True))


def _mean_over_time(mu: TensorVariable, shape: Shape) -> TensorVariable:
    if mu.ndim == 1 and len(shape) > 1:
        [length] = current_shape(mu)
        if length not in (None, 1) and length == shape[-2]:
            if length == shape[-1]:
                raise ValueError(
                    f"mu has length {length}, and the path has as many series as time points. "
                    "Write mu[:, None] for a mean per series, or mu[None, :] for one per time."
                )
            mu = mu[:, None]
    mu = pt.atleast_1d(mu)
    check_fits("mu", current_shape(mu), "the path", shape)
    return allow_broadcast(mu, shape)


def _per_series(label: str, x: TensorVariable, shape: Shape) -> TensorVariable:
    if x.ndim == len(shape):
        given = current_shape(x)
        if given[-1] not in (None, 1):
            raise ValueError(
                f"{label} has shape {given} and the path {shape}, but {label} cannot vary over "
                "time. Give a scalar, or one value for each series."
            )
        x = pt.specify_broadcastable(x, x.ndim - 1).squeeze(-1)
    check_fits(label, current_shape(x), "the batch of series (it cannot vary in time)", shape[:-1])
    return allow_broadcast(x, shape[:-1])


def _restart_over_time(restart: TensorVariable | None, n: Any, shape: Shape) -> TensorVariable:
    if restart is None:
        return pt.zeros((n,), dtype=bool)
    given = current_shape(restart)
    if None not in (given[-1], shape[-1]) and given[-1] != shape[-1]:
        raise ValueError(
            f"restart has length {given[-1]}, but the path has length {shape[-1]}. "
            "Give True or False for each time point."
        )
    check_fits("restart", given, "the path", shape)
    restart = allow_broadcast(restart, shape)
    if n is None:
        return restart
    n = pt.as_tensor_variable(n)
    if isinstance(n, Constant) and restart.type.shape[-1] is not None:
        return restart
    # The Op takes its length from restart, so pm.set_data must not let the two drift apart.
    message = "restart and the path differ in length. Resize both in the same pm.set_data."
    return CheckAndRaise(ValueError, message)(restart, pt.eq(restart.shape[-1], n))
