"""The log marginal likelihood, by bridge sampling over the parameters."""

import warnings

import numpy as np
import pymc as pm
import xarray as xr
from pymc import Model
from scipy import special, stats

from pymc_ums.analysis.draws import Draw, Seed, Trace, track
from pymc_ums.analysis.filtering import PathFilter, Unconstrainer
from pymc_ums.analysis.grid.marginals import moments
from pymc_ums.analysis.grid.solver import InvalidParametersError
from pymc_ums.analysis.normalisation import check_by_quadrature, check_laws
from pymc_ums.analysis.variables import Variables
from pymc_ums.core.numerics.jit import Array
from pymc_ums.reading.graphs import as_float
from pymc_ums.reading.staging import DataFunction

LARGEST_ERROR = 0.3  # beyond it the standard error, a first-order one, is itself unreliable


def log_marginal_likelihood(
    idata: Trace,
    *,
    model: Model | None = None,
    draws: int | None = 1000,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate log p(y), with the paths and the parameters integrated out.

    The difference between two models of the same data is their log Bayes factor. It depends on
    the priors, which must be proper. A law whose logp may lack a constant is refused by name.

    Parameters
    ----------
    idata, model, progressbar
        As in `predictive_log_likelihood`. The model must hold the data that were fitted.
    draws : int or None
        How many draws to use, or None for all. Half shape a normal proposal. The filter runs at
        the other half, and at as many draws from the proposal.
    random_seed : int or numpy.random.Generator, optional
        For the proposal's draws.

    Returns
    -------
    xarray.Dataset
        The scalars ``estimate`` and ``standard_error``. The error allows for autocorrelation,
        but not for chains that have missed part of the posterior.

    Notes
    -----
    This is bridge sampling with Meng and Wong's optimal bridge function.
    """
    variables = Variables(model)
    chosen = variables.draws(idata, draws, progressbar)
    variables.check_fitted(idata)
    doubtful = check_laws(variables)
    joint = _Joint(variables)
    if doubtful:
        first = next(chosen.each(variables.parameter_shapes, ""))
        check_by_quadrature(variables, doubtful, first | joint.mean_paths(first))
    if not variables.parameters:
        return xr.Dataset({"estimate": joint(np.empty(0)), "standard_error": 0.0})

    unconstrain = Unconstrainer(variables)
    points = [unconstrain(x) for x in chosen.each(variables.parameter_shapes, "Reading draws")]
    sample = np.array([joint.ravel(x) for x in points]).reshape(*chosen.shape, -1)
    size, half = sample.shape[-1], chosen.shape[1] // 2
    if chosen.shape[0] * half < (least := max(5 * size, 25)) or half < 4:
        raise ValueError(
            f"{chosen.size} draws are too few for {size} parameters. Use at least {2 * least}, "
            "and 8 from each chain."
        )
    fitted, held = sample[:, :half].reshape(-1, size), sample[:, half:].reshape(-1, size)
    scale = fitted.std(axis=0)
    if not np.all(scale > 0) or not np.isfinite(sample).all():
        raise ValueError("A parameter never moves, or lies on its bound. Check the chains.")
    centre = fitted.mean(axis=0)
    proposal = stats.multivariate_normal(cov=np.cov((fitted - centre) / scale, rowvar=False))
    fresh = proposal.rvs(len(held), np.random.default_rng(random_seed)).reshape(held.shape)
    both = np.concatenate([held, centre + scale * fresh])
    ratios = np.array([joint(x) for x in track(list(both), "Bridge sampling", progressbar)])
    ratios -= proposal.logpdf((both - centre) / scale) - np.log(scale).sum()
    if not np.isfinite(ratios[: len(held)]).all():
        raise ValueError("A posterior draw has no density under the model. Give the fitted model.")
    estimate, error = bridge(ratios[: len(held)].reshape(chosen.shape[0], -1), ratios[len(held) :])
    if not error < LARGEST_ERROR:
        warnings.warn(
            f"The marginal likelihood's standard error is {error:.2g}, and may itself be too "
            "small. Use more draws, and check that the chains converged.",
            stacklevel=2,
        )
    return xr.Dataset({"estimate": estimate, "standard_error": error})


def bridge(posterior: Array, proposed: Array) -> tuple[float, float]:
    """The log normaliser and its error, from log(target / proposal) at as many draws of each.

    ``posterior`` has the shape (chain, draw).
    """
    estimate = float(np.median(posterior))
    for _ in range(1000):
        over = special.log_expit(proposed - estimate)
        under = special.log_expit(estimate - posterior)
        change = special.logsumexp(over) - special.logsumexp(under)
        estimate += change
        if not abs(change) > 1e-10:
            break
    over, under = np.exp(over - over.max()), np.exp(under - under.max())
    effective = min(_effective_size(under), under.size)
    variance = over.var() / over.mean() ** 2 / over.size
    return estimate, float(np.sqrt(variance + under.var() / under.mean() ** 2 / effective))


def _effective_size(chains: Array) -> float:
    sizes = pm.stats.ess(xr.Dataset({"x": (("chain", "draw"), chains)}), method="mean")
    return float(sizes["x"])


class _Joint:
    """The log density of the data and the unconstrained parameters, with no paths."""

    def __init__(self, variables: Variables) -> None:
        model = variables.model
        self._filters = [PathFilter(variables, x) for x in variables.structures]
        self._start = self._filters[0].target.point
        self._names = [model.rvs_to_values[rv].name for rv in variables.parameters]
        self._ends = np.cumsum([self._start[name].size for name in self._names], dtype=int)
        integrated = {rv for x in variables.structures for rv in (x.path, *x.children)}
        rest = [rv for rv in model.basic_RVs if rv not in {*integrated, *variables.idle}]
        self._inputs = [x.name for x in model.value_vars]
        with model:
            self._rest = DataFunction(model.value_vars, [model.logp(rest) if rest else as_float(0)])

    def mean_paths(self, draw: Draw) -> Draw:
        paths = {}
        for one in self._filters:
            grid = one.solve(one.evaluate(one.pack(one.unconstrain(draw))), "likelihood", draw)
            paths[one.path.name] = moments(grid, grid.smoothed)[0].reshape(one.target.shape)
        return paths

    def ravel(self, point: Draw) -> Array:
        return np.concatenate([np.ravel(point[name]) for name in self._names])

    def __call__(self, vector: Array) -> float:
        parts = zip(self._names, np.split(vector, self._ends)[:-1], strict=True)
        point = {name: x.reshape(self._start[name].shape) for name, x in parts}
        total = float(self._rest(*({**self._start, **point}[name] for name in self._inputs))[0])
        if not total > -np.inf:
            return -np.inf
        for one in self._filters:
            try:
                total += one.solve(one.evaluate(one.pack(point)), "likelihood", point).terms.sum()
            except InvalidParametersError:
                return -np.inf
        return total
