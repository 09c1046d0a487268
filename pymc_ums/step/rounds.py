"""Steps for paths that are not jointly Gaussian, such as a trend and the log of its variance."""

from collections.abc import Sequence

from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import CompoundStep

from pymc_ums.step.preparation import Part

ROUNDS = 10
"""A trend's shocks are mostly unobserved, and hold their variance back for about 50 rounds."""


def are_nested(parts: Sequence[Part]) -> bool:
    """Does one step's path enter the law of another's?"""
    structures = [part.target.structure for part in parts]
    return any(
        inner.path.name in {child.name for child in outer.children}
        for outer in structures
        for inner in structures
        if inner is not outer
    )


class Rounds(CompoundStep):
    """Takes its steps in turn, several times for each draw."""

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """The statistics are those of the last round, with any warning of an earlier one."""
        warnings = [None] * len(self.methods)
        for _ in range(ROUNDS):
            point, stats = super().step(point)
            warnings = [old or own["warning"] for old, own in zip(warnings, stats, strict=True)]
        return point, [own | {"warning": x} for own, x in zip(stats, warnings, strict=True)]
