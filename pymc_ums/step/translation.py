"""A step's view of a point: in from the user's model, and out of the respelt one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_ums.core.numerics.jit import Array
from pymc_ums.errors import UnsupportedModelError
from pymc_ums.reading.graphs.rebuilding import Probe, quoted
from pymc_ums.reading.spellings import PointMap, Respelling
from pymc_ums.reading.spellings.maps import Point

SHOCKS = (0.02, 0.1, 0.5)  # the sd of the replaced variables about each trial point


class Written(NamedTuple):
    """The point last handed out, and the new variables that it came from.

    If it comes back unchanged they are used as they are. Mapped back, they would differ by
    rounding, and the sampler would redo work that it keeps for an unchanged path.
    """

    point: Array  # flat
    new: tuple[Array, ...]


class Translator:
    """For a step that moves ``paths`` and ``own``, which are variables of the respelt model."""

    def __init__(
        self,
        respelling: Respelling,
        points: PointMap,
        paths: Sequence[Variable],
        own: Sequence[Variable],
    ) -> None:
        self.respelling, self._points = respelling, points
        old, new = respelling.original, respelling.model

        def users(rvs: Sequence[Variable]) -> list[Variable]:
            names = (name for rv in rvs for name in respelling.made_from(rv.name))
            return [old.rvs_to_values[old.named_vars[name]] for name in dict.fromkeys(names)]

        self.path_vars = users(paths)
        self.vars = [x for x in users(own) if x not in self.path_vars] + self.path_vars
        mine = {x.name for x in self.vars}
        self._idle = [x for x in respelling.idle if mine.issuperset(respelling.made_from(x))]
        moved = [*(new.rvs_to_values[rv].name for rv in (*paths, *own)), *self._idle]
        self._touched = points.touched(moved)
        self._names = [x.name for x in old.value_vars]
        self._new = [x.name for x in new.value_vars if x.name not in self._names]
        self._is_plain = not self._new

    @property
    def written(self) -> set[str]:
        """The user's value variables that a draw may change."""
        return self._touched

    def users(self, inner: Point) -> Point:
        """The user's point, from the respelt model's alone."""
        return inner if self._is_plain else self._points.outward(inner)

    def log_density(self, point: Point, inner: Point) -> float:
        """What the user's density has beyond the target's: the Jacobian, and the idle shocks'."""
        idle = sum(np.square(inner[name]).sum() for name in self._idle)
        return float(self._points.log_jacobian(point) - 0.5 * idle)

    def check(self) -> None:
        """Raise unless the user's point can be had back from the respelt model's."""
        if self._is_plain:
            return
        old, rng = self.respelling.original, np.random.default_rng(0)
        gone = {name for stage in self.respelling.stages for name in stage.removed}
        for point, sd in zip(Probe(old).points, SHOCKS, strict=True):
            for name in sorted(gone & point.keys()):
                point[name] = np.asarray(rng.normal(point[name], sd))
            with np.errstate(all="ignore"):
                back = self._points.outward(self._points.inward(point))
            if all(np.allclose(back[k], x, rtol=1e-9, atol=1e-9) for k, x in point.items()):
                return
        self.blame_new_data("the path loses shocks, as when a scale becomes 0")
        raise UnsupportedModelError(
            "UnifiedMixtureStep cannot sample the path made from "
            f"{quoted(rv for rv in old.free_RVs if rv.name in gone)}: near the model's initial "
            "point the path does not give back its shocks, as when it explodes or its scale is "
            "not finite. Set `initval=` on its parameters, or sample with pm.NUTS."
        )

    def blame_new_data(self, effect: str) -> None:
        """Raise if data have changed on which the respelling may rest, such as an index."""
        if self.respelling.stages and (changed := self.respelling.data.changed()):
            raise UnsupportedModelError(
                f"With new data in {quoted(changed)}, {effect}. Build the step again."
            )

    def inward(self, point: Point, written: Written | None) -> Point:
        """The respelt model's point."""
        if self._is_plain:
            return point
        if written is not None and np.array_equal(self._flat(point), written.point):
            return point | dict(zip(self._new, written.new, strict=True))
        return self._points.inward(point)

    def outward(
        self, rng: np.random.Generator, inner: Point, point: Point
    ) -> tuple[Point, Written | None]:
        """The user's point that follows ``point``, with the same keys in the same order."""
        if self._is_plain:
            return inner, None
        inner = inner | {name: rng.standard_normal(inner[name].shape) for name in self._idle}
        outer = self._points.outward(inner)
        point = point | {name: outer[name] for name in self._touched}
        return point, Written(self._flat(point), tuple(inner[name] for name in self._new))

    def _flat(self, point: Point) -> Array:
        return np.concatenate([point[name] for name in self._names], axis=None)
