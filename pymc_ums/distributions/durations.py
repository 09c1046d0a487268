"""The duration distributions, parameterised by the log of their mean."""

import math
from typing import Any

import numpy as np
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from pymc_ums.distributions.duration_ops import (
    BurrDurationRV,
    ExponentialDurationRV,
    GammaDurationRV,
    GeneralizedGammaDurationRV,
    WeibullDurationRV,
)
from pymc_ums.distributions.inputs import (
    as_float_tensor,
    check_declared_shape,
    current_value,
    fit_to_shape,
    read_observed,
)
from pymc_ums.distributions.keywords import check_keywords, strict
from pymc_ums.distributions.validation import (
    check_burr,
    check_durations,
    check_fits,
    check_merged,
    check_positive,
    naming,
    warn_if_merged,
    warn_if_rounded,
)


class _Duration(Continuous):
    """What the laws share: the conversion and checking of their input."""

    def __new__(
        cls, name: str, *args: Any, observed: Any = None, resolution: Any = None, **kwargs: Any
    ) -> TensorVariable:
        check_keywords(cls, kwargs, name)
        merged = kwargs.get("merged", False)
        with naming(name):
            _check_merging(merged, resolution)
            observed, y = read_observed(observed)
            step = current_value(_as_resolution(resolution))
            if y is not None and step is not None:
                check_fits("resolution", step.shape, "the durations", y.shape)
        if y is not None:
            check_durations(name, y, np.inf if step is None else step)
            if resolution is None:
                warn_if_rounded(name, y.astype(np.float64))
            elif merged and step is not None:
                check_merged(name, y, step)
        with naming(name):
            if y is not None:
                check_declared_shape(y.shape, kwargs)
            rv = super().__new__(
                cls, name, *args, observed=observed, resolution=resolution, **kwargs
            )
        if y is not None and step is not None and resolution is not None and not merged:
            labels = cls.rv_op.shapes
            given = dict(zip(labels, args[1:], strict=False)) | kwargs
            powers = [current_value(as_float_tensor(x, given[x])) for x in labels if x != "kappa"]
            known = all(x is not None for x in powers)
            warn_if_merged(name, y, step, math.prod(powers) if known else None)  # type: ignore[arg-type]
        return rv

    @classmethod
    def _dist(
        cls, given: dict[str, Any], resolution: Any, merged: bool, kwargs: dict[str, Any]
    ) -> TensorVariable:
        _check_merging(merged, resolution)
        params = {label: as_float_tensor(label, value) for label, value in given.items()}
        shapes = {label: current_value(params[label]) for label in cls.rv_op.shapes}
        for label, value in shapes.items():
            check_positive(label, value)
        check_burr(shapes.get("gamma"), shapes.get("kappa"))
        params["resolution"] = _as_resolution(resolution)
        return super().dist(fit_to_shape(params, "the durations", kwargs), merged=merged, **kwargs)


def _check_merging(merged: Any, resolution: Any) -> None:
    if not isinstance(merged, bool | np.bool_):
        raise ValueError(f"merged is {merged!r}. Give True or False.")
    if merged and resolution is None:
        raise ValueError(
            "`merged=True` needs `resolution=`, the clock's step (1.0 for whole seconds). If the "
            "clock is so fine that durations are exact, leave `merged` out."
        )


def _as_resolution(resolution: Any) -> TensorVariable:
    step = as_float_tensor("resolution", 0.0 if resolution is None else resolution)
    if resolution is not None:
        check_positive("resolution", current_value(step), ", or None for exact durations")
    return step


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
    merged : bool, default False
        With `resolution`: events that share a timestamp were counted as one, so the law is that
        of the rounded duration given that it is not zero.

    Notes
    -----
    With a resolution, ``logp`` is the log probability of that interval, draws are multiples
    of r, ``logcdf`` is log P(Y <= y) and ``logccdf`` is log P(Y >= y), the mass that
    ``pm.Censored`` needs at its upper bound.

    With ``merged=True``, `log_mean` is still that of the true duration, before any is merged.

    NaN or masked values in an ``observed`` array are imputed by PyMC. ``pm.Data`` refuses
    them, but ``pm.set_data`` may put them in later: they then add nothing to ``logp``.
    """

    rv_op = ExponentialDurationRV()

    @classmethod
    @strict
    def dist(
        cls, log_mean: Any, *, resolution: Any = None, merged: bool = False, **kwargs: Any
    ) -> TensorVariable:
        """Create an unnamed duration, outside any model."""
        return cls._dist({"log_mean": log_mean}, resolution, merged, kwargs)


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
    merged : bool, default False
        With `resolution`: events that share a timestamp were counted as one, so the law is that
        of the rounded duration given that it is not zero.

    See Also
    --------
    ExponentialDuration : The case gamma = 1, with notes on rounding and missing values.
    """

    rv_op = WeibullDurationRV()

    @classmethod
    @strict
    def dist(
        cls,
        log_mean: Any,
        gamma: Any,
        *,
        resolution: Any = None,
        merged: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create an unnamed duration, outside any model."""
        return cls._dist({"log_mean": log_mean, "gamma": gamma}, resolution, merged, kwargs)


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
    merged : bool, default False
        With `resolution`: events that share a timestamp were counted as one, so the law is that
        of the rounded duration given that it is not zero.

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
    @strict
    def dist(
        cls,
        log_mean: Any,
        zeta: Any,
        *,
        resolution: Any = None,
        merged: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create an unnamed duration, outside any model."""
        return cls._dist({"log_mean": log_mean, "zeta": zeta}, resolution, merged, kwargs)


class GeneralizedGammaDuration(_Duration):
    r"""Generalized Gamma duration with mean :math:`e^h`.

    .. math::

        y = \lambda G^{1/\gamma}, \qquad G \sim \mathrm{Gamma}(\zeta, 1),
        \qquad \lambda = e^h \, \Gamma(\zeta) / \Gamma(\zeta + 1/\gamma)

    Parameters
    ----------
    log_mean : tensor_like of float
        The log of the mean, h.
    gamma : tensor_like of float
        The power, which is positive.
    zeta : tensor_like of float
        The shape of G, which is positive.
    resolution : tensor_like of float, optional
        The step r to which durations were rounded. A recorded y then stands for a true
        duration in [max(0, y - r/2), y + r/2), and zeros are data.
    merged : bool, default False
        With `resolution`: events that share a timestamp were counted as one, so the law is that
        of the rounded duration given that it is not zero.

    See Also
    --------
    WeibullDuration : The case zeta = 1.
    GammaDuration : The case gamma = 1, whose notes on derivatives and backends hold here too.
    """

    rv_op = GeneralizedGammaDurationRV()

    @classmethod
    @strict
    def dist(
        cls,
        log_mean: Any,
        gamma: Any,
        zeta: Any,
        *,
        resolution: Any = None,
        merged: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create an unnamed duration, outside any model."""
        given = {"log_mean": log_mean, "gamma": gamma, "zeta": zeta}
        return cls._dist(given, resolution, merged, kwargs)


class BurrDuration(_Duration):
    r"""Burr (type XII) duration with mean :math:`e^h`, whose tail falls as a power.

    .. math::

        P(Y > y) = \left(1 + (y / \lambda)^\gamma\right)^{-\kappa}, \qquad
        \lambda = \frac{e^h \, \Gamma(\kappa)}{\Gamma(1 + 1/\gamma) \, \Gamma(\kappa - 1/\gamma)}

    Parameters
    ----------
    log_mean : tensor_like of float
        The log of the mean, h.
    gamma : tensor_like of float
        The power, which is positive. The hazard rises and then falls if it is above 1.
    kappa : tensor_like of float
        The tail's shape. The mean exists only if ``gamma * kappa > 1``, and elsewhere the
        density is 0.
    resolution : tensor_like of float, optional
        The step r to which durations were rounded. A recorded y then stands for a true
        duration in [max(0, y - r/2), y + r/2), and zeros are data.
    merged : bool, default False
        With `resolution`: events that share a timestamp were counted as one, so the law is that
        of the rounded duration given that it is not zero.

    See Also
    --------
    WeibullDuration : The limit as kappa grows.
    """

    rv_op = BurrDurationRV()

    @classmethod
    @strict
    def dist(
        cls,
        log_mean: Any,
        gamma: Any,
        kappa: Any,
        *,
        resolution: Any = None,
        merged: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create an unnamed duration, outside any model."""
        given = {"log_mean": log_mean, "gamma": gamma, "kappa": kappa}
        return cls._dist(given, resolution, merged, kwargs)
