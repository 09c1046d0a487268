"""Read a block's paths and their observations as a `Problem`, at any value of the parameters.

The step's own reading will not do. It merges normal observations into the prior, takes in the
Gaussian effects, which here are parameters, and may order the states against time.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_ums.analysis.filters.gaps import PARTLY_MISSING, without_gaps
from pymc_ums.analysis.filters.particles import residuals
from pymc_ums.analysis.filters.particles.chain import Chain
from pymc_ums.analysis.filters.particles.layout import FormsFiller, PriorFiller, TermFiller, ties_of
from pymc_ums.analysis.filters.particles.problem import Forms, Problem, Term
from pymc_ums.analysis.filters.particles.schedule import Schedule
from pymc_ums.analysis.fitted.variables import unsupported
from pymc_ums.core.numerics.jit import Array, Index
from pymc_ums.reading.graphs.elementwise import NotElementwiseError
from pymc_ums.reading.graphs.evaluation import Evaluator, has_draws, without_draws
from pymc_ums.reading.graphs.staging import DataFunction
from pymc_ums.reading.graphs.start import initial_point
from pymc_ums.reading.graphs.summands import summands
from pymc_ums.reading.reference import Reference
from pymc_ums.reading.scalar.general import law_and_data
from pymc_ums.reading.vector import ordering
from pymc_ums.reading.vector.decomposition import Decomposer, Observations
from pymc_ums.reading.vector.entries import Entries, Filler, TooManyEntriesError
from pymc_ums.reading.vector.interpreter import Interpreter, Pool
from pymc_ums.reading.vector.linearity import Kind
from pymc_ums.reading.vector.membership import Block
from pymc_ums.reading.vector.states import States
from pymc_ums.reading.vector.target import LARGEST_BAND, WIDEST
from pymc_ums.reading.verifier import Trial, Verifier

Point = Mapping[str, np.ndarray]


class Source(NamedTuple):
    """An array of log densities, and those of its elements that are rows of a term."""

    variable: Variable  # observed, or a Potential
    logp: Variable
    shape: tuple[int, ...]
    positions: Index
    leads: bool  # see `Schedule.date`
    residual: Variable | None = None
    score: Variable | None = None  # see `residuals.standard_score`


class Reader:
    """``block`` has no effects, and its children are observed, Potentials or missing values."""

    def __init__(
        self, block: Block, main: Variable, task: str, rng: np.random.Generator | None = None
    ) -> None:
        """``main`` is the path that gives the dates. With ``rng``, prepare the residuals too."""
        self.block, self._task, model = block, task, block.model
        self.point = initial_point(model)
        self._value_of = Evaluator({x: self.point[x.name] for x in model.value_vars})
        self._linearity = block.logp.linearity(block.paths)
        pool = Pool(self._linearity, self._value_of, {}, model.check_bounds)
        self._values = [model.rvs_to_values[rv] for rv in block.paths]
        self.states = States(pool, self._values)
        self._decompose = Decomposer(pool, self.states)
        seen = [x for x in block.children if x not in model.free_RVs]
        self.uniforms: dict[Variable, Array] = {}
        """The random numbers of the residuals. They are the residuals of what has no row."""
        found = [x for variable in seen for x in self._sources(variable, rng) if x.positions.size]
        self.gaussian = all(self._linearity.is_quadratic(x.logp) for x in found)

        priors = [block.logp.terms[rv] for rv in block.paths]
        with np.errstate(all="ignore"), self._refusing(main):
            self.states.telescope(pool, [*priors, *(x.logp for x in found)], self._values)
            parts = [self._decompose(x, pool.numbered(x).ravel(), True) for x in priors]
        for rv, part in zip(block.paths, parts, strict=True):
            if part.observations or not part.powers:
                raise unsupported(task, rv, "its law is not a proper Gaussian one")
        self._constant = Filler((1,), Entries.total([part.constant for part in parts]))
        powers = [x for part in parts for x in part.powers]
        rows = [self._rows(x, x.logp) for x in found]
        extras = [self._residual(pool, x) for x in found if rng is not None]

        ties = [ties_of(x.predictors) for x in rows]
        every = [*ties, *(ties_of([x.predictor]) for x in powers)]
        every += [ties_of([x] if isinstance(x, Entries) else x.predictors) for x in extras]
        self.schedule = Schedule([*map(self._by_time, block.paths)], block.paths.index(main), every)
        place = self.states.place = self.schedule.place
        width = ordering.width(every, place)
        if width > WIDEST or (place.size + sum(x.size for x in rows)) * width > LARGEST_BAND:
            reason = f"in the order of time its state is {width:,} wide, which is too much"
            raise unsupported(task, main, f"{reason}. Tie fewer series or time points together")
        self._priors = [PriorFiller(x, place, width) for x in powers]
        self._arrange(found, rows, extras, ties, width)
        self._start = self.states.gather(self.point)
        with model:
            self._pool = DataFunction(model.value_vars, list(pool.starts))

    def at(self, point: Point) -> tuple[Problem, Chain, list[Term | Forms]] | None:
        """The problem, its prior and any residuals' functions. None if the paths have no law."""
        values = [point.get(x.name, self.point[x.name]) for x in self.block.model.value_vars]
        pool = np.concatenate([[1.0], *map(np.ravel, self._pool(*values))])
        prior = [x(pool) for x in self._priors]
        chain = Chain.of(prior, self._start.size)
        if not np.isfinite(self._constant(pool)[0] + chain.shift.sum()):
            return None
        terms = [x(pool) for x in self._terms]
        problem = Problem(prior, terms, self._order, self._start, self.gaussian)
        return problem, chain, [x(pool) for x in self._residuals]

    def verify(self, point: Point, problem: Problem, prior: Chain, states: Array) -> None:
        """Refuse unless the reading is the model's own logp at likely ``states``."""
        model, point = self.block.model, {**self.point, **point, **self.states.scatter(states)}
        factors = [self.block.path, *(x.variable for x in self.sources)]
        graphs = [pt.add(*(self.block.logp.terms[rv].sum() for rv in self.block.paths), 0)]
        graphs += [x.logp.ravel()[x.positions] for x in self.sources]
        own = prior.log_peak() + sum(x.total(states) - x.total(prior.mean()) for x in problem.prior)
        ours = [own, *(term.at(states[:, None]).sum() for term in problem.terms)]
        reference = Reference(model, factors, graphs)
        for i, variable in enumerate(factors):
            if Verifier(reference, [i]).in_levels([Trial(point, ours[i])]):
                reason = "its log density is not what the filter reads, or is not normalised"
                raise unsupported(self._task, variable, f"{reason}. Use plain distributions")

    def _arrange(
        self,
        found: list[Source],
        rows: list[Observations],
        extras: Sequence[Observations | Entries],
        ties: list[ordering.Ties],
        width: int,
    ) -> None:
        """Sort the rows by group and time. Within those, they keep the model's order."""
        schedule, place = self.schedule, self.states.place
        slots, lasts = [], []
        for source, (row, state) in zip(found, ties, strict=True):
            group, time = schedule.date((row, state), source.positions, source.shape, source.leads)
            slots.append(group * schedule.length + time)
            lasts.append(np.full(time.size, -1))
            np.maximum.at(lasts[-1], row, place[state])
        for last, x in zip(lasts, extras, strict=False):
            row, state = ties_of([x] if isinstance(x, Entries) else x.predictors)
            np.maximum.at(last, row, place[state])
        slot, last = (np.concatenate([np.zeros(0, np.intp), *x]) for x in (slots, lasts))
        order, sizes = np.argsort(slot, kind="stable"), [x.size for x in slots]
        self.slots = slot[order]
        """For each observation in the order of arrival, its flat place in (groups, time)."""
        self._order = np.repeat(np.arange(len(sizes)), sizes)[order]
        last = np.where(last[order] < 0, np.maximum.accumulate(last[order]).clip(0), last[order])
        self.sources, self._terms = list[Source](), list[TermFiller]()
        self._residuals: list[TermFiller | FormsFiller] = []
        for k, source in enumerate(found):
            own = order[self._order == k] - sum(sizes[:k])
            layout = own, last[self._order == k], place, width
            self.sources.append(source._replace(positions=source.positions[own]))
            self._terms.append(TermFiller(rows[k], *layout))
            for x in extras[k : k + 1]:
                self._residuals.append(
                    FormsFiller([x], *layout) if isinstance(x, Entries) else TermFiller(x, *layout)
                )

    def _sources(self, variable: Variable, rng: np.random.Generator | None) -> Iterator[Source]:
        model, value_of = self.block.model, self._value_of
        if variable in model.potentials:
            sees = self._linearity.sees
            for x in filter(sees, summands(self.block.logp.terms[variable], sees)):
                shape = np.shape(value_of(x := pt.atleast_1d(x)))
                yield Source(variable, x, shape, np.arange(np.prod(shape)), False)
            return
        law, y = law_and_data(model, variable)
        leads = sum(map(self._linearity.sees, law.owner.inputs)) > 1
        gaps, residual, score = np.isnan(value_of(y)), None, None
        y = pt.where(pt.isnan(y), 0, y) if gaps.any() else y
        whole = gaps.all(tuple(range(-law.owner.op.ndim_supp, 0)), keepdims=True)
        if np.any(gaps != whole) and (law := without_gaps(law, gaps)) is None:
            raise unsupported(self._task, variable, PARTLY_MISSING)
        if rng is not None:
            self.uniforms[variable] = np.where(gaps, np.nan, rng.random(gaps.shape))
            try:
                law, y, fixed = residuals.one_by_one(law, y)
                residual = residuals.randomised(law, y, np.nan_to_num(self.uniforms[variable]))
            except NotImplementedError:
                reason = "its law has no distribution function. A pm.CustomDist takes `logcdf=`"
                raise unsupported(self._task, variable, reason) from None
            whole = gaps | value_of(fixed)
            score = residuals.standard_score(law, y)
        (logp,) = without_draws([pm.logp(law, y.astype(law.dtype), warn_rvs=False)])
        if has_draws([logp]):
            reason = "its law depends on a random variable that is not part of the model"
            raise unsupported(self._task, variable, f"{reason}, such as a minibatch. Name it")
        if np.size(value_of(logp)) != whole.size:
            raise unsupported(
                self._task, variable, "its logp has not one term for each observation"
            )
        shape = np.shape(value_of(logp))
        yield Source(variable, logp, shape, np.flatnonzero(~whole), leads, residual, score)

    def _rows(self, source: Source, graph: Variable) -> Observations:
        """The maximum changes no value, and keeps a normal density from being taken apart."""
        with np.errstate(all="ignore"), self._refusing(source.variable):
            parts = self._decompose(pt.maximum(graph, np.float64(-np.inf)), source.positions, True)
        return parts.observations[0]

    def _residual(self, pool: Pool, source: Source) -> Observations | Entries:
        score = source.score
        if self.gaussian and score is not None and self._linearity.kind(score) == Kind.AFFINE:
            return Interpreter(pool, self.states.entries)(score).rows(source.positions)
        return self._rows(source, without_draws([source.residual])[0])

    def _by_time(self, rv: Variable) -> Index:
        """The numbers of a path's states, as (series, time)."""
        x = self.block.model.rvs_to_values[rv]
        numbers = np.moveaxis(self.states.numbers[x], self.time_axis(rv), -1)
        return numbers.reshape(-1, numbers.shape[-1])

    def time_axis(self, rv: Variable) -> int:
        """Of one of the paths."""
        sums = self.states.sums[self.block.model.rvs_to_values[rv]]
        return (sums[0] if sums else self.block.logp.time_axis(rv)) % rv.ndim

    @contextmanager
    def _refusing(self, variable: Variable) -> Iterator[None]:
        try:
            yield
        except NotElementwiseError as error:
            reason = (
                f"its density does not factor into observations of a few states: it has {error}"
            )
            raise unsupported(self._task, variable, reason) from None
        except TooManyEntriesError:
            raise unsupported(self._task, variable, "it sees too many states at once") from None
