"""All that the general route does before its draws. What it learns is a `Tuning`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_ums.core.hamiltonian import metric_fit, pseudo_data
from pymc_ums.core.hamiltonian.metric import Metric
from pymc_ums.core.hamiltonian.metric_fit import Fit
from pymc_ums.core.hamiltonian.posterior import Posterior, PseudoData
from pymc_ums.core.hamiltonian.trajectories import DEEPEST, Journey
from pymc_ums.core.numerics.jit import Array
from pymc_ums.core.numerics.threads import one_thread
from pymc_ums.core.settings import GENERAL


class Record(NamedTuple):
    """Of one tuning draw."""

    variables: Array
    is_glide: bool
    journey: Journey


class Tuning(NamedTuple):
    """All plain arrays and numbers."""

    centres: Array  # of the variables
    data: tuple[PseudoData, ...]
    metric: Metric
    step_size: float
    mean_log_step: float
    since_refit: int
    draws: int
    next_refit: int
    trajectories: int  # in a draw, after tuning
    glides: float  # the share of trajectories that are no tree
    window: tuple[Record, ...]  # recent draws
    is_rough: bool = False  # then it takes shorter steps
    is_frozen: bool = False  # see `Posterior.freeze`
    normality: float = 1.0  # see `Fit`

    @property
    def depth(self) -> int:
        """The most doublings of a tree in tuning."""
        return GENERAL.early_depth if self.draws < GENERAL.early else DEEPEST


@one_thread()
def begin(
    rng: np.random.Generator, posterior: Posterior, variables: Array, jump: bool
) -> tuple[Tuning, Array]:
    """Fit the layers at the first parameters. With ``jump`` the states go to a draw from them."""
    start, data = variables, [pseudo_data.blank(posterior, i) for i in range(len(posterior.layers))]
    posterior.workspace[posterior.layout.centres] = variables
    posterior.freeze(False)
    for i, blank in enumerate(data):
        posterior.load(i, blank)
    for _ in range(GENERAL.newton_steps):
        data, gain = _relearn(rng, posterior, variables[None], data), 0.0
        for part in posterior.innovations[::-1]:
            variables, more = _towards_mean(posterior, variables, part)
            gain += more
        if gain < 1:
            break
    data = _relearn(rng, posterior, variables[None], data)
    centres, variables = variables, _scattered(rng, posterior, variables) if jump else start
    y = posterior.coordinates(variables)
    metric = metric_fit.from_gradient(y, posterior.at(y)[1], posterior.layout.parameters.size)
    step, window = GENERAL.first_step, GENERAL.first_window
    schedule = step, np.log(step), 0, 0, window, 1, 0.0, ()
    return Tuning(centres, tuple(data), metric, *schedule), variables


def recall(
    rng: np.random.Generator, posterior: Posterior, tuning: Tuning, variables: Array, earlier: Array
) -> Tuning:
    """Pass over the first windows, given rows of variables from a fit to fewer data.

    Those are NaN where they are not known. All else is drawn from the present approximation.
    """
    parameters, window = posterior.layout.parameters, []
    posterior.variables[:] = variables
    for row in pseudo_data.spaced(earlier, GENERAL.recalled)[:, parameters]:
        y = tuning.metric.centre + tuning.metric.scale * rng.standard_normal(posterior.moved.size)
        y[: row.size] = np.where(np.isnan(row), y[: row.size], row)
        if np.isfinite(posterior.at(y)[0]):
            window.append(Record(posterior.variables.copy(), False, Journey(0, 1.0, 0, 0)))
    if len(window) <= GENERAL.early:
        return tuning
    recalled = tuning._replace(draws=GENERAL.recalled, window=tuple(window))
    return _refit(rng, posterior, recalled)._replace(window=())


def update(
    rng: np.random.Generator, posterior: Posterior, tuning: Tuning, record: Record
) -> Tuning:
    """After a draw. The step size follows Robbins and Monro, with a gain that a refit renews."""
    count, draws = tuning.since_refit + 1, tuning.draws + 1
    error = record.journey.acceptance - GENERAL.acceptance[tuning.is_rough]
    gain = 2 / (count + draws / 20) ** 0.6
    step = min(tuning.step_size * np.exp(gain * error), GENERAL.longest_step)
    mean = tuning.mean_log_step + (np.log(step) - tuning.mean_log_step) / (1 + count / 2)
    most = min(GENERAL.most_kept, max(GENERAL.most_numbers // record.variables.size, 32))
    window = (*tuning.window, record)[-min(most, max(GENERAL.first_window, 3 * draws // 5)) :]
    tuning = tuning._replace(
        step_size=float(step), mean_log_step=mean, since_refit=count, draws=draws, window=window
    )
    return _refit(rng, posterior, tuning) if draws == tuning.next_refit else tuning


def finish(tuning: Tuning) -> Tuning:
    """Freeze the step size, and choose the trajectories that make a draw.

    They aim at nearly independent draws. A slow chain has a longer memory than one lag shows, so
    for that their number grows with a square.
    """
    glides, factor = _choose(tuning.window)
    aim, slow = GENERAL.inefficiency
    normality = min(tuning.normality, GENERAL.normality if tuning.is_rough else 1.0)
    for_tails = min(GENERAL.per_normality / max(normality, 0.1) ** 2, GENERAL.for_tails)
    wanted = max(factor / aim, (factor / slow) ** 2, for_tails)
    trajectories = min(round(wanted), GENERAL.most_trajectories)
    steps = np.mean([x.journey.steps for x in tuning.window] or [1])
    trajectories = min(trajectories, max(int(GENERAL.most_steps / steps), 1))
    step = float(np.exp(tuning.mean_log_step))
    return tuning._replace(step_size=step, glides=glides, trajectories=trajectories, window=())


def gradients(tuning: Tuning) -> float:
    """What an effective draw has cost in tuning."""
    factor = _choose(tuning.window)[1]
    return factor * float(np.mean([x.journey.steps for x in tuning.window]))


def _choose(window: Sequence[Record]) -> tuple[float, float]:
    """The share of glides, and the inefficiency factor of the slowest variables under it.

    Each kind is judged by how much of their ranks it renews, as if they were an AR(1) chain.
    """
    never, _, mostly = GENERAL.glides
    if len(window) < GENERAL.early:
        return never, 1.0
    ranks = stats.rankdata([x.variables for x in window], axis=0)
    ranks = np.hstack([ranks, np.abs(ranks - ranks.mean(axis=0))])  # which the tails follow
    ranks = ranks[:, np.ptp(ranks, axis=0) > 0]
    renewed = np.diff(ranks, axis=0) ** 2 / (2 * ranks.var(axis=0))
    slowest = np.argsort(renewed.mean(axis=0))[: GENERAL.slowest]
    is_glide, steps = np.array([(x.is_glide, x.journey.steps) for x in window[1:]]).T
    found = []
    for share, chosen in (never, is_glide == 0), (mostly, is_glide == 1):
        if slowest.size and chosen.sum() >= GENERAL.slowest:
            renewal = np.clip(renewed[chosen][:, slowest].mean(axis=0), 0.01, 1)
            factor = float(np.sqrt(np.mean((2 / renewal - 1) ** 2)))
            found.append((factor * (steps[chosen].mean() + 1), share, factor))
    return min(found, default=(0, never, 1.0))[1:]


def load(posterior: Posterior, tuning: Tuning) -> None:
    """Make the posterior's layers those of this tuning."""
    posterior.workspace[posterior.layout.centres] = tuning.centres
    for i, data in enumerate(tuning.data):
        posterior.load(i, data)
    posterior.freeze(tuning.is_frozen)


@one_thread()
def _refit(rng: np.random.Generator, posterior: Posterior, tuning: Tuning) -> Tuning:
    draws = np.array([x.variables for x in tuning.window])
    following = max(tuning.draws + GENERAL.first_window, int(GENERAL.growth * tuning.draws))
    kept = tuning._replace(next_refit=following, since_refit=0)
    posterior.freeze(False)
    data = _relearn(rng, posterior, draws, list(tuning.data))
    if (fit := _fit(posterior, draws, tuning.metric)) is None:
        load(posterior, tuning)
        return kept
    if tuning.draws > GENERAL.early:
        divergent = np.mean([x.journey.divergences for x in tuning.window])
        is_rough = bool(divergent > GENERAL.divergent or not fit.normality > GENERAL.normality)
        glides, normality = GENERAL.glides[1], float(np.nan_to_num(fit.normality))
        kept = kept._replace(is_rough=is_rough, glides=glides, normality=normality)
    frozen = _frozen(posterior, draws, fit)
    metric, centres = (frozen or fit).metric, draws.mean(axis=0)
    return kept._replace(centres=centres, data=tuple(data), metric=metric, is_frozen=bool(frozen))


def _fit(posterior: Posterior, draws: Array, old: Metric) -> Fit | None:
    """None if a draw has no finite density under the posterior's present layers."""
    y, gradients = np.empty((2, len(draws), posterior.moved.size))
    for k, variables in enumerate(draws):
        y[k] = posterior.coordinates(variables)
        density, gradients[k] = posterior.at(y[k])
        if not np.isfinite(density):
            return None
    metric = metric_fit.fit(y, gradients, posterior.layout.parameters.size, old)
    return metric_fit.judged(metric, y, gradients)


def _frozen(posterior: Posterior, draws: Array, live: Fit) -> Fit | None:
    """The fit with frozen layers, if the data are so rich that it is about as good."""
    normality, ratio = GENERAL.frozen
    is_live = any(layer.pool for layer in posterior.layers)
    if not (is_live and len(draws) >= GENERAL.fewest_frozen and live.normality > normality):
        return None
    posterior.freeze(True)
    fit, most = _fit(posterior, draws, live.metric), ratio * max(live.misfit, GENERAL.no_misfit)
    return fit if fit and fit.normality > normality and fit.misfit < most else None


def _relearn(
    rng: np.random.Generator, posterior: Posterior, draws: Array, data: list[PseudoData]
) -> list[PseudoData]:
    """The inner layers first, for an outer one's likelihood is read through them."""
    posterior.workspace[posterior.layout.centres] = draws.mean(axis=0)
    inner_first = reversed(list(enumerate(data)))
    return [pseudo_data.learn(rng, posterior, i, draws, old) for i, old in inner_first][::-1]


def _towards_mean(posterior: Posterior, variables: Array, part: slice) -> tuple[Array, float]:
    """A damped Newton step of one layer, and what the log density gains by it."""
    y = posterior.coordinates(variables)
    before, u = posterior.at(y)[0], y[part].copy()
    for share in 0.5 ** np.arange(20):
        y[part] = (1 - share) * u
        if (gain := posterior.at(y)[0] - before) > 0:
            return posterior.variables.copy(), gain
    return variables, 0.0


def _scattered(rng: np.random.Generator, posterior: Posterior, variables: Array) -> Array:
    """At their mode, many states have a density that is far from typical of their scale."""
    y = posterior.coordinates(variables)
    before, first = posterior.at(y)[0], posterior.layout.parameters.size
    noise = np.append(np.zeros(first), rng.standard_normal(y.size - first))
    for share in 0.5 ** np.arange(10):
        if posterior.at(y + share * noise)[0] > before - 2 * y.size:
            return posterior.variables.copy()
    return variables
