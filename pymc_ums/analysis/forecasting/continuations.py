"""Draw the next states of each kind of path, given its fitted ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ums.analysis.fitted.program import Known, Program
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.reading.graphs.questions import as_float, scalar_op
from pymc_ums.reading.graphs.rewriting import substitute
from pymc_ums.reading.spellings.vector_chain import times_vector, unroll


def recur(latest: Array, gains: Array, pushes: Array) -> Array:
    """x_t = gains_t . (x_{t-p}, ..., x_{t-1}) + pushes_t, after the p states ``latest``."""
    p, steps = latest.shape[-1], pushes.shape[-1]
    x = np.concatenate([latest, pushes], axis=-1)
    gains = np.broadcast_to(gains, (*pushes.shape, p))
    for t in range(steps):
        x[..., p + t] += (gains[..., t, :] * x[..., t : t + p]).sum(axis=-1)
    return x[..., p:]


def autoregression(shocks: Array, past: Array, rho: Array, sigma: Array, constant: bool) -> Array:
    """Of a ``pm.AR``."""
    lags = rho[..., int(constant) :]
    pushes = np.asarray(sigma)[..., None] * shocks + (rho[..., :1] if constant else 0.0)
    return recur(past[..., -lags.shape[-1] :], lags[..., None, ::-1], pushes)


def chain(shocks: Array, past: Array, *columns: Array) -> Array:
    """Of a `ChainRV`, from its (phi, sigma, drift) with their future."""
    phi, sigma, drift = (x[..., -shocks.shape[-1] :] for x in columns)
    pushes = drift + np.where(sigma >= 0, sigma, np.nan) * shocks
    return recur(past[..., -1:], phi[..., None], pushes)


def vector_chain(shocks: Array, past: Array, before: Array, *law: Array) -> Array:
    """Of a `VectorChainRV` whose (gains, drift, root, lags) do not change. Time is axis 1."""
    gains, drift, root = (x[:, -1:] for x in law[:3])
    latest = np.concatenate([before, past], axis=1)[:, -before.shape[1] :]
    return unroll(latest, gains, law[3].ravel(), drift + times_vector(root, shocks))


def stationary(shocks: Array, past: Array, mu: Array, *columns: Array) -> Array:
    """Of a `LatentAR1`, from its (mu, phi, sigma, restart) with their future."""
    steps = shocks.shape[-1]
    phi, sigma, restart = (x[..., -steps:] for x in columns)
    phi = np.where((np.abs(phi) < 1) & (sigma > 0), phi, np.nan)
    mu = np.broadcast_to(mu[..., -steps - 1 :], (*shocks.shape[:-1], steps + 1))
    sd = sigma / np.sqrt(np.where(restart, (1 - phi) * (1 + phi), 1.0))
    gains = np.where(restart, 0.0, phi)[..., None]
    return mu[..., 1:] + recur(past[..., -1:] - mu[..., :1], gains, sd * shocks)


class LastReturns(NamedTuple):
    """The elements of an `AssetReturn` with leverage that see a path's last states."""

    graphs: list[Variable]  # its value, log variance, mean, nu and rho
    chosen: np.ndarray  # a mask of its elements
    series: Index  # of the path, for each that is chosen


def last_returns(rv: Variable, path: Variable, known: Known) -> LastReturns | None:
    """None if ``path`` is not the one whose shocks ``rv`` is correlated with."""
    log_variance, mean, nu, rho, _ = rv.owner.op.unpack(rv.owner.inputs[2:], as_float(np.inf))
    shape = np.shape(known(path))
    numbers = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    program = Program([path], [log_variance], known)
    seen = program(numbers)[0] - program(0 * numbers)[0]
    seen = np.broadcast_to(np.where(np.isnan(seen), 1.0, seen), np.shape(known(rv)))
    if not (program.used and np.allclose(seen, seen.round(), 0, 1e-6) and np.all(seen > 0.5)):
        return None
    series, time = np.divmod(seen.round().astype(np.intp) - 1, shape[-1])
    chosen = (time == shape[-1] - 1) & ~np.isnan(known(rv))
    switch = rho  # which put 0 for the last state's rho
    while not isinstance(scalar_op(switch), ps.Switch):
        switch = switch.owner.inputs[0]
    (rho,) = substitute(
        [rho], {switch: pt.zeros_like(switch) + switch.owner.inputs[1]}, strict=True
    )
    return LastReturns([rv, log_variance, mean, nu, rho], chosen, series[chosen])


def with_leverage(
    rng: np.random.Generator,
    shocks: Array,
    restart: np.ndarray,
    returns: Sequence[LastReturns],
    values: Sequence[Array],
) -> Array:
    """Condition the first of standard normal ``shocks`` on the last returns' errors."""
    first = shocks[..., 0]
    precision, total = np.ones(first.size), np.zeros(first.size)
    for i, (_, chosen, series) in enumerate(returns):
        y, log_variance, mean, nu, rho = (
            np.broadcast_to(x, chosen.shape)[chosen].astype(float) for x in values[5 * i :][:5]
        )
        error = (y - mean) * np.exp(-log_variance / 2)
        if np.isfinite(nu).all():  # the normal error, with the Student-t's scale drawn given y
            error *= np.sqrt(rng.chisquare(nu + 1) / (nu - 2 + error**2))
        np.add.at(precision, series, rho**2 / (1 - rho**2))
        np.add.at(total, series, rho * error / (1 - rho**2))
    linked = (total / precision + first.ravel() / np.sqrt(precision)).reshape(first.shape)
    fresh = restart[..., -shocks.shape[-1] :][..., 0]
    return np.concatenate([np.where(fresh, first, linked)[..., None], shocks[..., 1:]], axis=-1)
