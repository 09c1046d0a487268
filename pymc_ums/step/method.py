"""`UnifiedMixtureStep`: a point in, a point out."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, cast

import numpy as np
from pymc import Model, modelcontext
from pymc.blocking import PointType, StatsType
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator, get_random_generator
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_ums.core.hamiltonian import chain as general_chain
from pymc_ums.core.hamiltonian import tuning as general_tuning
from pymc_ums.core.numerics.threads import one_thread_if_forked
from pymc_ums.core.tuning.learnt import Memory
from pymc_ums.pymc_private import chain_lengths, chain_number
from pymc_ums.step import automatic, checksum, formats, planning, stalls
from pymc_ums.step.direct import DirectRoute
from pymc_ums.step.frozen import FrozenWatch
from pymc_ums.step.general import GeneralRoute
from pymc_ums.step.interrupts import DeferredInterrupt
from pymc_ums.step.planning import Plan, Request, Route
from pymc_ums.step.translation import Written

LONGEST_WAIT = 20  # tuning draws: see `DirectRoute.has_no_data_yet`
PROGRESS_COLUMNS = {"path_acceptance": "Path acc.", "parameter_acceptance": "Param. acc."}


@dataclass_state
class UnifiedMixtureState(StepMethodState):
    """All that a chain's next draw depends on, beside the point."""

    tune: bool
    memory: Memory | None
    watch: stalls.Watch | None
    written: Written | None = None
    waited: int = 0
    general: general_chain.Memory | None = None  # in place of `memory`, on the general route

    def __getstate__(self) -> dict[str, Any]:
        return formats.stored(self.__dict__)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.__dict__.update(formats.loaded(fields))


class UnifiedMixtureStep(BlockedStep):
    """Sample latent Gaussian paths jointly with their parameters.

    It takes one of two exact routes, and logs which: Gaussian and mixture proposals with a
    Metropolis-Hastings correction, or NUTS on the parameters and the whitened states.

    Parameters
    ----------
    vars : list of random variables, optional
        The path, and the continuous variables and imputed values to move with it, in any order.
        All others are read from the point on every call. By default, all continuous variables
        and missing values. For paths that share no observation, the result may be a
        ``CompoundStep`` of one step for each. For a path that is written as a ``cumsum`` or a
        ``scan``, list its shocks.
    method : {"adaptive", "paper"}
        "paper" is the algorithm of Hiraki and Omori. It can stall on ordinary data.
    model : pymc.Model, optional
        By default, the model in context.
    rng : seed or numpy.random.Generator, optional
        For calls to `step`. ``pm.sample`` gives each chain a generator of its own.
    initial_point : dict, optional
        Accepted because ``pm.sample`` passes it. The step takes shapes from the model.
    compile_kwargs : dict, optional
        For ``pytensor.function``, which compiles the priors and links, or the whole logp.

    Raises
    ------
    UnsupportedModelError
        If the step cannot sample the model exactly.
    ValueError
        If the data or the starting values are invalid.
    pymc.exceptions.SamplingError
        In sampling, if one of the step's variables never moves after tuning.

    References
    ----------
    Hiraki and Omori, "Unified Mixture Sampler for State-Space Models: Application to Stochastic
    Conditional Duration Models".
    """

    name = "unified_mixture"
    stats_dtypes_shapes: ClassVar[dict[str, tuple[Any, Any]]] = {
        "path_acceptance": (np.float64, []),
        "parameter_acceptance": (np.float64, []),
        "sweeps": (np.int64, []),
        checksum.STATISTIC: (np.float64, []),
        "warning": (SamplerWarning, None),
    }
    _state_class = UnifiedMixtureState
    memory: Memory | None
    watch: stalls.Watch | None
    written: Written | None
    waited: int
    general: general_chain.Memory | None
    _direct: DirectRoute | None = None
    _general: GeneralRoute | None = None  # beside a direct one, it is built once tuning turns to it
    _request: Request | None = None  # if tuning may
    _frozen: FrozenWatch | None
    _chain = 0
    _lengths: tuple[int | None, int | None] = None, None  # of the chain's tuning, and of its draws

    def __new__(
        cls,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        method: str = "adaptive",
        model: Model | None = None,
        **options: Any,
    ) -> Any:
        # BlockedStep.__new__ would turn a missing `vars` into all variables, and cannot share
        # them out between paths.
        model, compile_kwargs = modelcontext(model), options.get("compile_kwargs")
        listed = [vars] if isinstance(vars, Variable) else vars
        allowed = model.free_RVs if listed is None else planning.free_variables(model, listed)
        request = Request(model, allowed, listed is not None, method, compile_kwargs)
        routes = automatic.already_planned(request) or planning.plan(request).announced()
        steps = [cls._on(route) for route in routes]
        if len(steps) == 1:
            if planning.may_turn(request, routes[0]):
                own = [model.values_to_rvs[x] for x in steps[0].vars]
                steps[0]._request = request._replace(allowed=own, explicit=True)
                steps[0]._report_divergences()
            return steps[0]
        rngs = get_random_generator(options.pop("rng", None)).spawn(len(steps))
        for step, rng in zip(steps, rngs, strict=True):
            cls.__init__(step, method=cast(Any, method), rng=rng, **options)
        return CompoundStep(steps)

    @classmethod
    def _blank(cls) -> "UnifiedMixtureStep":
        step = object.__new__(cls)
        step.stats_dtypes = [{name: kind for name, (kind, _) in cls.stats_dtypes_shapes.items()}]
        return step

    @classmethod
    def _on(cls, route: Route) -> "UnifiedMixtureStep":
        step = cls._blank()
        step.vars = list(route.vars)
        if isinstance(route, DirectRoute):
            step._direct = route
        else:
            step._general = route
            step._report_divergences()
        return step

    def _report_divergences(self) -> None:
        """Not every step does: beside PyMC's NUTS, that statistic would gain a dimension."""
        self.__dict__["stats_dtypes_shapes"] = self.stats_dtypes_shapes | {"diverging": (bool, [])}
        self.stats_dtypes[0]["diverging"] = bool

    def __reduce__(self) -> tuple[Any, ...]:
        return self._blank, (), self.__dict__

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        method: Literal["adaptive", "paper"] = "adaptive",
        model: Model | None = None,
        rng: RandomGenerator = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self.method = method
        self.rng = get_random_generator(rng)
        self.tune = True
        self.reset_tuning()

    @property
    def sampling_state(self) -> UnifiedMixtureState:
        """All that the chain's next draw depends on, beside its point."""
        return BlockedStep.sampling_state.fget(self)

    @sampling_state.setter
    def sampling_state(self, state: Any) -> None:
        if self._direct is None or not self._direct.target.scalar:
            state = formats.begun_anew(state, self.sampling_state, self._direct is None)
        BlockedStep.sampling_state.fset(self, state)

    @property
    def path_vars(self) -> list[Variable]:
        """Those of `vars` that make up the path: the path itself, or its shocks or its states."""
        count = len(cast(Route, self._direct or self._general).path_vars)
        return self.vars[len(self.vars) - count :]

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Make one draw. The result has new arrays for `vars`, and the keys in their order."""
        with DeferredInterrupt(), np.errstate(all="ignore"), one_thread_if_forked():
            if self._direct is None or self.general or self._turns():
                new, stats = self._draw_by_gradients(point)
            else:
                new, stats = self._draw_directly(self._direct, point)
            return new, [stats]

    def _turns(self) -> bool:
        """Does tuning leave the direct route here?"""
        if not (self.tune and self.memory and self._request and self._direct):
            return False
        reason = planning.too_slow(self._direct, self.memory.tuning, self._lengths[0])
        if not (reason and self._has_general_route(reason)):
            return False
        self.reset_tuning()
        return True

    def _has_general_route(self, reason: str) -> bool:
        route = self._general or planning.general(cast(Request, self._request))
        if isinstance(route, GeneralRoute):
            self._general = route
            Plan.by_gradients(route, reason).announced()
        return self._general is not None

    def _draw_by_gradients(self, point: PointType) -> tuple[PointType, dict[str, Any]]:
        if self._general is None and not self._has_general_route("its stored state did"):
            raise ValueError("This sampling_state is of the general route, which the model lacks.")
        route = cast(GeneralRoute, self._general)
        new, journey, self.general, self.written = route.draw(
            self.rng, route.refreshed(self.general), self.written, point, self.tune
        )
        self._check_moving(route, new)
        has_parameters = route.target.posterior.layout.parameters.size
        return new, {
            "path_acceptance": journey.acceptance,
            "parameter_acceptance": journey.acceptance if has_parameters else np.nan,
            "sweeps": self.general.tuning.trajectories,
            checksum.STATISTIC: np.nan,
            "warning": None,
            "diverging": journey.divergences > 0,
        }

    def _draw_directly(
        self, route: DirectRoute, point: PointType
    ) -> tuple[PointType, dict[str, Any]]:
        if route.is_due(self.memory):
            self.written = None
            if route.refreshed(self.memory) is None:
                self.reset_tuning()
        stats: dict[str, Any] = dict.fromkeys(PROGRESS_COLUMNS, np.nan) | {"sweeps": 0}
        stats |= {"warning": None, "diverging": False} if self._request else {"warning": None}
        stats[checksum.STATISTIC] = route.checksum
        may_wait = self.tune and not self.memory and self.waited < LONGEST_WAIT
        if may_wait and route.has_no_data_yet(point):
            self.waited += 1
            return point | {x.name: point[x.name].copy() for x in self.vars}, stats
        route.sampler.chain = self._chain
        new, info, self.memory, self.written = route.draw(
            self.rng, self.memory, self.written, point, self.tune
        )
        self._check_moving(route, new)
        if not self.tune:
            self.watch, message = route.watched(self.watch, self.memory, info)
            stats["warning"] = message and SamplerWarning(
                WarningType.BAD_ACCEPTANCE, message, "warn"
            )
        stats["path_acceptance"], stats["parameter_acceptance"], stats["sweeps"] = info[:3]
        return new, stats

    def _check_moving(self, route: Route, point: PointType) -> None:
        if not self.tune:
            self._frozen = self._frozen or FrozenWatch(route.sampled, self._lengths[1])
            self._frozen(point)

    def reset_tuning(self) -> None:
        """Forget all that was learnt."""
        self.memory = self.general = self.watch = self.written = None
        self.waited = 0
        self._frozen = None
        if self._direct is not None:
            self._direct.guard.begin()

    def stop_tuning(self) -> None:
        """Freeze the moves. From here on each leaves the exact posterior invariant."""
        if self.tune and self.memory and self._direct:
            with DeferredInterrupt(), np.errstate(all="ignore"), one_thread_if_forked():
                tuning = self._direct.sampler.finish(self.memory.tuning)
            self.memory = self.memory._replace(tuning=tuning)
        if self.tune and self.general:
            self.general = self.general._replace(tuning=general_tuning.finish(self.general.tuning))
        self.tune = False

    def set_rng(self, rng: RandomGenerator) -> None:
        """Begin a chain (PyMC 5). Worker processes get no other notice of it."""
        self.rng, self._chain = get_random_generator(rng, copy=False), chain_number()
        self.tune, self._lengths = True, chain_lengths()
        self.reset_tuning()

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """Begin a chain (PyMC 6)."""
        self.set_rng(rng)
        self._lengths = tune, draws

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        """Ideal for a `LatentAR1` that the step can sample, and for what moves with it."""
        return Competence.IDEAL if automatic.claims(var) else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        columns = [
            TextColumn(f"{{task.fields[{stat}]:0.2f}}", table_column=Column(header, ratio=1))
            for stat, header in PROGRESS_COLUMNS.items()
        ]
        return columns, {stat: [0.0] * n_chains for stat in PROGRESS_COLUMNS}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {stat: stats[stat] for stat in PROGRESS_COLUMNS},)


def recall(step: UnifiedMixtureStep | CompoundStep, points: Sequence[PointType]) -> None:
    """Let a new step's tuning start from draws of some value variables, given fewer data."""
    for part in getattr(step, "methods", [step]):
        cast(Route, part._direct or part._general).recall(points)


automatic.register(UnifiedMixtureStep)
