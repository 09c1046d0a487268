"""Which variables take which route, and why."""

import logging
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple, TypeVar

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_ums.core.sampler import paper
from pymc_ums.core.settings import ROUTES
from pymc_ums.core.tuning import verdict
from pymc_ums.core.tuning.learnt import AdaptiveTuning, PaperTuning
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.general.target import NothingLatentError
from pymc_ums.reading.blocks import Block
from pymc_ums.reading.graphs.rebuilding import quoted
from pymc_ums.reading.reference import Reference
from pymc_ums.step import pilot
from pymc_ums.step.direct import SAMPLERS, DirectRoute, prepare
from pymc_ums.step.general import GeneralRoute

T = TypeVar("T")
_log = logging.getLogger("pymc.ums")


class Request(NamedTuple):
    """What a step was asked to sample."""

    model: Model
    allowed: Sequence[Variable]  # free variables
    explicit: bool  # must it move them all?
    method: str
    compile_kwargs: dict[str, Any] | None


Route = DirectRoute | GeneralRoute


class Plan(NamedTuple):
    """A route for each step, and the line for the log."""

    routes: list[Route]
    reason: str

    @classmethod
    def by_gradients(cls, route: GeneralRoute, reason: str) -> "Plan":
        """With that route alone."""
        return cls([route], f"the general route, as {reason}. {route.describe()}.")

    def announced(self) -> list[Route]:
        """Log it."""
        _log.info("UnifiedMixtureStep takes %s", self.reason)
        return self.routes


def free_variables(model: Model, variables: Sequence[Variable]) -> list[Variable]:
    """The model's free variables for what a user lists: themselves, or their value variables."""
    found = []
    for variable in variables:
        rv = model.values_to_rvs.get(variable, variable) if isinstance(variable, Variable) else None
        if rv not in model.free_RVs:
            raise ValueError(
                f"'{variable}' in vars is not a free variable of the model. List the random "
                "variables themselves; for an expression, list those that it is made from."
            )
        found.append(rv)
    return list(dict.fromkeys(found))


def plan(request: Request) -> Plan:
    """Raises `UnsupportedModelError` if neither route takes the model."""
    if request.method not in SAMPLERS:
        raise ValueError(f"method is {request.method!r}. Choose 'adaptive' or 'paper'.")
    parts = _tried(prepare, *request)
    if request.method == "paper":
        if isinstance(parts, Exception):
            raise parts
        return Plan(_compiled(parts, "paper"), "the paper's method.")
    if isinstance(parts, Exception):
        if isinstance(route := general(request), Exception):
            raise _both(parts, route)
        return Plan.by_gradients(route, _cause(parts))

    rest, reason = _left_over(request, parts), "as it has read the whole model."
    if against := _against(request.model, parts, rest):
        if not isinstance(route := general(request), Exception):
            return Plan.by_gradients(route, against)
        rest, reason = [], f"though {against}. {route}"
    routes = _compiled(parts, request.method)
    if len(routes) == 1 and not (rest or against) and (faster := _by_trial(request, routes[0])):
        return faster
    if rest:  # if they have no gradient, PyMC has steps that need none
        beside = _tried(GeneralRoute, request.model, rest, request.compile_kwargs, False)
        if not isinstance(beside, Exception):
            routes.append(beside)
            reason += f" No path bears on {quoted(rest)}, which gradients move."
    return Plan(routes, f"the direct route, {reason}")


def general(request: Request) -> GeneralRoute | UnsupportedModelError:
    """The general route for all that is asked for, or why there is none."""
    model, allowed, explicit, _, compile_kwargs = request
    route = _tried(GeneralRoute, model, allowed, compile_kwargs)
    if isinstance(route, Exception) or not explicit:
        return route
    if left := [x for x in allowed if model.rvs_to_values[x] not in route.vars]:
        return UnsupportedModelError(
            f"{quoted(left)} is discrete. Leave it out of vars, and PyMC will give it a step."
        )
    return route


def may_turn(request: Request, route: Route) -> bool:
    """Is it a direct route that the general one could stand in for, in the middle of tuning?"""
    whole = {*request.model.continuous_value_vars} <= {*route.vars}
    return isinstance(route, DirectRoute) and whole and request.method == "adaptive"


def too_slow(
    route: DirectRoute, tuning: AdaptiveTuning | PaperTuning, length: int | None
) -> str | None:
    """Why to leave the direct route now, in a chain that tunes for ``length`` draws."""
    if not isinstance(tuning, AdaptiveTuning) or tuning.window.draws not in ROUTES.verdicts:
        return None
    if (length or 0) < tuning.window.draws + ROUTES.fewest_left:
        return None
    if verdict.cost(route.target, tuning) < ROUTES.too_many:
        return None
    kind = "sweeps" if tuning.typical is None else "costly sweeps"
    return f"the direct one needed {tuning.findings.inefficiency:.0f} {kind} for an effective draw"


def _by_trial(request: Request, part: Route) -> Plan | None:
    """The general route, if a trial of each shows it to be the faster."""
    if not (isinstance(part, DirectRoute) and may_turn(request, part)):
        return None
    if not part.target.layout.tracked or (direct := pilot.cost_if_high(part)) is None:
        return None
    if isinstance(route := general(request), Exception):
        return None
    cost = _tried(pilot.cost_of, route)
    if isinstance(cost, Exception) or not cost < direct:
        return None
    return Plan.by_gradients(route, f"a trial showed it to be {direct / cost:.1f} times as fast")


def _tried(
    read: Callable[..., T | UnsupportedModelError], *arguments: Any
) -> T | UnsupportedModelError:
    """What PyMC, PyTensor or a guard cannot do is one more reason against a route."""
    try:
        return read(*arguments)
    except UnsupportedModelError as refusal:
        return refusal
    except RecursionError:
        return UnsupportedModelError(
            "UnifiedMixtureStep cannot read this model: an expression in it is nested hundreds of "
            "operations deep, as a sum in a Python loop is. Stack its terms and sum them along an "
            "axis. Or sample with pm.NUTS."
        )


def _left_over(request: Request, parts: Sequence[DirectRoute]) -> list[Variable]:
    """The continuous variables that no part moves."""
    taken, values = {x for part in parts for x in part.vars}, request.model.rvs_to_values
    return [x for x in request.allowed if values[x] not in taken and x.dtype.startswith("float")]


def _against(model: Model, parts: Sequence[DirectRoute], rest: Sequence[Variable]) -> str | None:
    """Why the direct route would mix slowly, to judge by the model's structure."""
    if rest:
        seeing = Reference(model).seeing
        ours = {*seeing([x.name for part in parts for x in part.vars])}
        if near := [rv for rv in rest if ours & {*seeing([model.rvs_to_values[rv].name])}]:
            return f"the direct one would leave out {quoted(near)}"
    for a, b in combinations(parts, 2):
        paths = quoted([model.values_to_rvs[x.path_vars[0]] for x in (a, b)])
        if _names(a) & _names(b):
            return f"{paths} are not jointly Gaussian"
        if shared := [model.values_to_rvs[x] for x in a.vars if x in b.vars]:
            return f"{paths} share {quoted(shared)}"  # which either would pin down for the other
    for target, translator in ((x.target, x.translator) for x in parts):
        layout, structure = target.layout, target.structure
        if layout.shared.size > ROUTES.most_parameters:
            return f"the model has {layout.shared.size} parameters"
        if layout.shared.size and target.width > ROUTES.widest:  # or else one factor serves
            return f"{target.width} of the model's states bear on each other"
        by_series = {target.name_of(i) for i in layout.series[:1].ravel().tolist()}
        for rv in target.own:
            if rv.name in by_series and _has_hyperprior(structure, rv):
                return translator.respelling.in_users_words(f"'{rv.name}' has a hierarchical prior")
    return None


def _has_hyperprior(structure: Block, rv: Variable) -> bool:
    return bool(structure.parents(rv) & {*structure.model.free_RVs})


def _names(part: DirectRoute) -> set[str]:
    """Of its paths, and of all that depends on them."""
    structure = part.target.structure
    return {x.name for x in (structure.path, *structure.children)}


def _cause(refusal: Exception) -> str:
    """The direct route's refusal, without its remedies."""
    first = str(refusal).replace("cannot sample this model.", "cannot sample this model:")
    return first.split(". ")[0].replace("UnifiedMixtureStep", "the direct one").rstrip(".")


def _both(refusal: Exception, error: Exception) -> UnsupportedModelError:
    if isinstance(error, NothingLatentError):
        more = "" if "NUTS" in str(refusal) else " With no latent Gaussian vector, use pm.NUTS."
    else:
        more = "" if str(error) == str(refusal) else f" Nor can it move by gradients. {error}"
    return UnsupportedModelError(f"{refusal}{more}")


def _compiled(parts: list[DirectRoute], method: str) -> list[Route]:
    for part in parts:
        with part.translator.respelling.naming():
            if method == "paper":
                _check_for_paper(part.target)
            part.rehearse()
    return [*parts]


def _check_for_paper(target: Any) -> None:
    structure = target.structure
    if paper.split(target.layout)[0].size > paper.MOST_PARAMETERS:
        reason = f"method='paper' moves at most {paper.MOST_PARAMETERS} parameters of its law"
    elif target.varies:
        reason = "method='paper' needs a constant phi and sigma"
    else:
        return
    raise structure.refusal(structure.path, f"{reason}. Use method='adaptive'")
