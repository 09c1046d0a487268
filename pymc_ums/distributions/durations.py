"""Exponential, Weibull and Gamma durations, parameterised by the log of their mean."""

from typing import Any

import numpy as np
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, shape_from_dims
from pymc.model import modelcontext
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ums.distributions.duration_ops import (
    ExponentialDurationRV,
    GammaDurationRV,
    WeibullDurationRV,
)
from pymc_ums.distributions.inputs import (
    allow_broadcast,
    as_float_array,
    as_float_tensor,
    current_length,
    current_shape,
    current_value,
    requested_shape,
    store_masked_as_nan,
)
from pymc_ums.distributions.validation import (
    check_durations,
    check_fits,
    check_positive,
    naming,
    warn_if_rounded,
)


class _Duration(Continuous):
    """What the three laws share: the conversion and checking of their input."""

    def __new__(
        cls, name: str, *args: Any, observed: Any = None, resolution: Any = None, **kwargs: Any
    ) -> TensorVariable:
        with naming(name):
            if isinstance(observed, Variable):
                store_masked_as_nan(observed)
            elif observed is not None:
                observed = as_float_array("observed", observed)
            y = current_value(observed) if isinstance(observed, Variable) else observed
            step = current_value(_as_resolution(resolution))
            if y is not None and step is not None:
                check_fits("resolution", step.shape, "the durations", y.shape)
        if y is not None:
            check_durations(name, y, np.inf if step is None else step)
            if resolution is None:
                warn_if_rounded(name, y.astype(np.float64))
        with naming(name):
            if y is not None:
                _check_declared_shape(y.shape, kwargs)
            return super().__new__(
                cls, name, *args, observed=observed, resolution=resolution, **kwargs
            )

    @classmethod
    def _dist(cls, given: dict[str, Any], resolution: Any, **kwargs: Any) -> TensorVariable:
        params = {label: as_float_tensor(label, value) for label, value in given.items()}
        for label in params.keys() - {"log_mean"}:
            check_positive(label, current_value(params[label]))
        params["resolution"] = _as_resolution(resolution)

        lengths = kwargs.get("size") if kwargs.get("shape") is None else kwargs["shape"]
        if lengths is not None:
            shape = tuple(current_length(length) for length in requested_shape(lengths))
            for label, param in params.items():
                check_fits(label, current_shape(param), "the durations", shape)
                params[label] = allow_broadcast(param, shape)
        return super().dist(list(params.values()), **kwargs)


def _as_resolution(resolution: Any) -> TensorVariable:
    step = as_float_tensor("resolution", 0.0 if resolution is None else resolution)
    if resolution is not None:
        check_positive("resolution", current_value(step), ", or None for exact durations")
    return step


def _check_declared_shape(observed: tuple[int, ...], kwargs: dict[str, Any]) -> None:
    lengths = kwargs.get("size") if kwargs.get("shape") is None else kwargs["shape"]
    if lengths is None and kwargs.get("dims") is not None:
        lengths = shape_from_dims(convert_dims(kwargs["dims"]), modelcontext(None))
    if lengths is not None:
        declared = tuple(current_length(length) for length in requested_shape(lengths))
        if None not in declared and declared != observed:
            raise ValueError(
                f"observed has shape {observed}, but `shape` or `dims` gives {declared}. "
                "Give them the same length along each axis."
            )


class ExponentialDuration(_Duration):
    r"""Exponential duration with mean :math:`e^h`.

    .. math:: p(y \mid h) = e^{-h} \exp(-y e^{-h})

    Parameters
    ----------
    log_mean : tensor_like of float
        The log of the mean, h.
    resolution : tensor_like of float, optional
        The step r to which durations were rounded. A recorded y then stands for a true
        duration in [max(0, y - r/2), y + r/2), and zeros are data.

    Notes
    -----
    With a resolution, ``logp`` is the log probability of that interval, draws are multiples
    of r, ``logcdf`` is log P(Y <= y) and ``logccdf`` is log P(Y >= y), the mass that
    ``pm.Censored`` needs at its upper bound.

    NaN or masked values in an ``observed`` array are imputed by PyMC. ``pm.Data`` refuses
    them, but ``pm.set_data`` may put them in later: they then add nothing to ``logp``.
    """

    rv_op = ExponentialDurationRV()

    @classmethod
    def dist(cls, log_mean: Any, *, resolution: Any = None, **kwargs: Any) -> TensorVariable:
        """Create an unnamed duration, outside any model."""
        return cls._dist({"log_mean": log_mean}, resolution, **kwargs)


class WeibullDuration(_Duration):
    r"""Weibull duration with mean :math:`e^h`.

    .. math::

        p(y \mid h, \gamma) = \frac{\gamma}{y} z e^{-z},
        \qquad z = \left(y \, e^{-h} \, \Gamma(1 + 1/\gamma)\right)^\gamma

    Parameters
    ----------
    log_mean : tensor_like of float
        The log of the mean, h.
    gamma : tensor_like of float
        The shape, which is positive. The hazard falls with time if it is below 1.
    resolution : tensor_like of float, optional
        The step r to which durations were rounded. A recorded y then stands for a true
        duration in [max(0, y - r/2), y + r/2), and zeros are data.

    See Also
    --------
    ExponentialDuration : The case gamma = 1, with notes on rounding and missing values.
    """

    rv_op = WeibullDurationRV()

    @classmethod
    def dist(
        cls, log_mean: Any, gamma: Any, *, resolution: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """Create an unnamed duration, outside any model."""
        return cls._dist({"log_mean": log_mean, "gamma": gamma}, resolution, **kwargs)


class GammaDuration(_Duration):
    r"""Gamma duration with mean :math:`e^h`.

    .. math::

        p(y \mid h, \zeta) = \frac{z^\zeta e^{-z}}{y \, \Gamma(\zeta)},
        \qquad z = \zeta y e^{-h}

    Parameters
    ----------
    log_mean : tensor_like of float
        The log of the mean, h.
    zeta : tensor_like of float
        The shape, which is positive. The coefficient of variation is ``zeta ** -0.5``.
    resolution : tensor_like of float, optional
        The step r to which durations were rounded. A recorded y then stands for a true
        duration in [max(0, y - r/2), y + r/2), and zeros are data.

    See Also
    --------
    ExponentialDuration : The case zeta = 1, with notes on rounding and missing values.

    Notes
    -----
    The rounded ``logp``, ``logcdf`` and ``logccdf`` have first derivatives only, and run on
    the C and Numba backends but not on JAX.
    """

    rv_op = GammaDurationRV()

    @classmethod
    def dist(
        cls, log_mean: Any, zeta: Any, *, resolution: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """Create an unnamed duration, outside any model."""
        return cls._dist({"log_mean": log_mean, "zeta": zeta}, resolution, **kwargs)
