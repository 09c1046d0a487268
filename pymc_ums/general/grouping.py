"""Sort variables into layers, each of which is about Gaussian given those outside it."""

from collections.abc import Collection, Sequence
from functools import cache
from itertools import compress

import numpy as np
from pytensor.graph.basic import Variable
from scipy.sparse.csgraph import shortest_path

from pymc_ums.core.hamiltonian.transport import MOST_LAYERS
from pymc_ums.general.density import Density
from pymc_ums.general.terms import Square, Terms
from pymc_ums.reading.graphs.questions import sources
from pymc_ums.reading.graphs.rewriting import in_order
from pymc_ums.reading.linear.linearity import Kind

LARGE = 8  # elements: a smaller variable only joins a layer, unless none is larger

Group = list[Variable]


class Grouping:
    """Of the variables ``moved``. Those that the logp squares are latent."""

    def __init__(self, density: Density, moved: Sequence[Variable]) -> None:
        self._density, self._variables = density, set(density.variables)
        self._terms = cache(lambda *states: Terms(density, states))
        self._scales = cache(self._in_weight)
        self.latent = [x for x in moved if self._terms(x).squares]
        self.latent.sort(key=lambda x: -density.size(x))

    def layers(self, apart: Collection[Variable] = ()) -> list[Group]:
        """The innermost first, each led by its largest. Those ``apart`` join no larger one."""
        size, groups = self._density.size, list[Group]()
        large = min(LARGE, max(map(size, self.latent), default=0))
        for x in (x for x in self.latent if size(x) >= large):
            homes = (g for g in groups if x not in apart and self._meets(g, x))
            if (home := next((g for g in homes if self._agree(g, x)), None)) is None:
                groups.append(home := [])
            home.append(x)
        layers = []
        while groups:  # take the innermost, as far as they agree
            first, *others = self._innermost(groups)
            layers.append(layer := [*first])
            for group in others:
                if all(x not in apart and self._agree(layer, x) for x in group):
                    layer += group
            groups = [g for g in groups if g[0] not in layer]
        small = [x for x in self.latent if size(x) < large and x not in apart]
        for x in small * 2:  # a hyperparameter joins after the effects whose mean it is
            if not any(x in layer for layer in layers):
                homes = (g for g in layers if self._agree(g, x) and self._only_shifts(g, x))
                next(homes, []).append(x)
        return layers[:MOST_LAYERS]

    def _innermost(self, groups: Sequence[Group]) -> list[Group]:
        """Those on which no other's squares depend, but by turns, as factors and loadings do."""
        sets = np.array([[g is not h and self._sets(g, h) for h in groups] for g in groups])
        reaches = np.isfinite(shortest_path(sets, unweighted=True))
        return list(compress(groups, ~np.any(reaches & ~reaches.T, axis=1)))

    def _in_weight(self, square: Square) -> set[Variable]:
        """The variables that only scale a square."""
        inside = sources([square.left, square.right], self._variables)
        return sources([square.weight(self._density.logp)], self._variables) - inside

    def _agree(self, group: Group, x: Variable) -> bool:
        """Does all that is affine in either stay linear, and does neither scale the other?"""
        both, own, others = self._terms(*group, x), self._terms(x), self._terms(*group)
        affine = (*own.linearity.affine(), *others.linearity.affine())
        residuals = in_order([square.left for square in both.squares])
        linearised = set(filter(both.linearity.operands, residuals))
        return (
            all(y in linearised or both.linearity.kind(y) == Kind.AFFINE for y in affine)
            and not any(x in self._scales(square) for square in others.squares)
            and not any(self._scales(square) & {*group} for square in own.squares)
        )

    def _meets(self, group: Group, x: Variable) -> bool:
        """In a square, a predictor or a recursion."""
        both = self._terms(*group, x)
        ours, its = self._terms(*group).linearity.sees, self._terms(x).linearity.sees
        parts = [*both.predictors, *(square.atom for square in both.squares)]
        is_mixed = any(map(ours, both.mixed)) and any(map(its, both.mixed))
        return is_mixed or any(ours(y) and its(y) for y in parts)

    def _only_shifts(self, group: Group, x: Variable) -> bool:
        """Does ``x`` meet the group, and bring no predictor of its own?"""
        both, ours = self._terms(*group, x), self._terms(*group).linearity.sees
        return self._meets(group, x) and all(map(ours, both.curved - both.mixed))

    def _sets(self, outer: Group, inner: Group) -> bool:
        """Do the squares of ``inner`` depend on ``outer``?"""
        return any(
            {*outer} & (self._scales(x) | sources([x.left, x.right], self._variables))
            for x in self._terms(*inner).squares
        )
