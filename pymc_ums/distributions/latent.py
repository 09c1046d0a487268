"""The stationary AR(1) path."""

import contextlib
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_ums.distributions.inputs import (
    allow_broadcast,
    as_float_array,
    as_float_tensor,
    current_length,
    current_shape,
    current_value,
    down_the_series,
    is_given,
    requested_shape,
)
from pymc_ums.distributions.keywords import check_keywords, strict
from pymc_ums.distributions.latent_ops import LatentAR1RV
from pymc_ums.distributions.validation import Shape, check_fits, check_positive, naming, refuse


class LatentAR1(Continuous):
    r"""Stationary Gaussian AR(1) path, with time on the last axis.

    .. math::

        h_t - \mu_t = \phi_t (h_{t-1} - \mu_{t-1}) + \sigma_t \epsilon_t,
        \qquad \epsilon_t \sim N(0, 1)

    The first state, and each one that `restart` marks, is drawn from the stationary law
    :math:`N(\mu_t, \sigma_t^2 / (1 - \phi_t^2))`.

    Parameters
    ----------
    mu : tensor_like of float
        The mean: a scalar, or of shape (n,). For k series also (k, 1), (1, n), (k, n), and
        (k,) if k differs from n.
    phi : tensor_like of float
        The autocorrelation, in (-1, 1): a scalar, or for k series of shape (k,) or (k, 1).
        To vary over time, of shape (n,) for one series, and (1, n) or (k, n) for k.
    sigma : tensor_like of float
        The standard deviation of the innovations, shaped like `phi`.
    restart : tensor_like of bool, optional
        True where the path forgets its past, such as at each day's first trade. Of shape
        (n,) or (k, n).

    Notes
    -----
    Without ``shape`` or ``dims``, the length is that of `restart`, or else of `mu`, or else of
    `phi` or `sigma`. Their axes then count as series wherever the other shapes allow it, so give
    ``shape`` or ``dims`` for several series that vary over time.

    Examples
    --------
    >>> with pm.Model():
    ...     phi = pm.Uniform("phi", -1, 1)
    ...     h = LatentAR1("h", mu=0.0, phi=phi, sigma=0.2, shape=1000)

    An Ornstein-Uhlenbeck process with a stationary sd of 0.5, seen after each of some gaps:

    >>> with pm.Model():
    ...     phi = pm.math.exp(-pm.HalfNormal("rate") * np.array([1.0, 1.0, 3.0, 0.5]))
    ...     h = LatentAR1("h", 0.0, phi, 0.5 * pm.math.sqrt(1 - phi**2), shape=4)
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
            params, varying = _arrange(mu, phi, sigma, restart, requested_shape(kwargs["shape"]))
        elif is_given(kwargs.get("size")):
            lengths = (*requested_shape(kwargs["size"]), _implied_length(restart, mu, phi, sigma))
            params, varying = _arrange(mu, phi, sigma, restart, lengths)
        else:
            params, varying = _arrange_unsized(mu, phi, sigma, restart)
        return super().dist(params, varying=varying, **kwargs)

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


def _arrange(
    mu: TensorVariable,
    phi: TensorVariable,
    sigma: TensorVariable,
    restart: TensorVariable | None,
    lengths: tuple[Any, ...],
) -> tuple[list[TensorVariable], bool]:
    """Give the Op's parameters for a path of this shape, and whether phi or sigma varies."""
    shape = tuple(current_length(length) for length in lengths)
    if not shape or shape[-1] == 0:
        raise ValueError(f"the shape is {shape}. A path needs at least one time point.")
    mu = _over_time("mu", pt.atleast_1d(down_the_series("mu", mu, shape)), shape)
    given = {"phi": phi, "sigma": sigma}
    varies = {label: x.ndim == len(shape) and _has_length(x) for label, x in given.items()}
    varying = any(varies.values())
    for label, x in given.items():
        if varies[label]:
            given[label] = _over_time(label, x, shape)
        else:
            x = _per_series(label, x, shape)
            given[label] = x[..., None] if varying else x
    return [mu, *given.values(), _restart_over_time(restart, lengths[-1], shape)], varying


def _arrange_unsized(
    mu: TensorVariable, phi: TensorVariable, sigma: TensorVariable, restart: TensorVariable | None
) -> tuple[list[TensorVariable], bool]:
    """The axes of phi and sigma run over series if they can, and else the last runs over time."""
    n = _implied_length(restart, mu, phi, sigma)
    length = current_length(n)
    batches = [current_shape(x)[:-1] for x in (mu, restart) if x is not None]
    shapes = [current_shape(x) for x in (phi, sigma)]
    is_one_series = not any(batches) and length not in (None, 1) and (length,) in shapes
    if not is_one_series and (restart is not None or _has_length(mu) or mu.ndim == 1):
        series = [x[:-1] if len(x) > 1 and x[-1] == 1 else x for x in shapes]
        try:
            return _arrange(mu, phi, sigma, restart, (*_broadcast(batches + series), n))
        except ValueError:
            if not any(x[-1:] == (length,) for x in shapes):
                raise
    series = [x[:-1] if x[-1:] in ((1,), (length,)) else x for x in shapes]
    return _arrange(mu, phi, sigma, restart, (*_broadcast(batches + series), n))


def _broadcast(shapes: list[Shape]) -> Shape:
    ndim = max(map(len, shapes))
    padded = [(1,) * (ndim - len(shape)) + shape for shape in shapes]
    return tuple(next((k for k in axis if k != 1), 1) for axis in zip(*padded, strict=True))


def _has_length(x: TensorVariable) -> bool:
    """Tell whether there is a last axis whose length is not 1."""
    if x.ndim == 0:
        return False
    if (length := current_shape(x)[-1]) is None:
        with contextlib.suppress(MissingInputError, NotImplementedError):  # unbound, or pm.Flat
            length = x.shape[-1].eval(mode="FAST_COMPILE")
    return bool(length != 1)


def _implied_length(restart: TensorVariable | None, mu: TensorVariable, *others: Any) -> Any:
    if restart is not None:
        source = restart
    elif mu.ndim == 1:
        source = mu
    elif (source := next(filter(_has_length, (mu, *others)), None)) is None:
        raise ValueError("the path's length is unknown. Give `shape=` or `dims=`.")
    return source.shape[-1] if source.type.shape[-1] is None else source.type.shape[-1]


def _over_time(label: str, x: TensorVariable, shape: Shape) -> TensorVariable:
    check_fits(label, current_shape(x), "the path", shape)
    return allow_broadcast(x, shape)


def _per_series(label: str, x: TensorVariable, shape: Shape) -> TensorVariable:
    given = current_shape(x)
    if x.ndim == len(shape):
        x = pt.specify_broadcastable(x, x.ndim - 1).squeeze(-1)
    elif given == shape[-1:] and shape[-2] is not None and given[0] not in (None, 1, shape[-2]):
        raise ValueError(
            f"{label} has shape {given} and the path {shape}. For several series a vector holds "
            f"one value for each: write {label}[None, :] to vary it over time."
        )
    check_fits(label, current_shape(x), "the batch of series", shape[:-1])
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
