"""The default method: which sweeps make a draw, and when tuning learns from them."""

import numpy as np

from pymc_ums.core.approximation.gaussian import State
from pymc_ums.core.approximation.slots import fits
from pymc_ums.core.moves.compiled import CompiledMoves
from pymc_ums.core.moves.joint import propose
from pymc_ums.core.moves.single_site import single_site_move
from pymc_ums.core.numerics.jit import Index
from pymc_ums.core.sampler.chain import DrawInfo, Sampler
from pymc_ums.core.sampler.sweep import compiled_sweeps, sweep
from pymc_ums.core.settings import WINDOWS
from pymc_ums.core.tuning import skewness, step_sizes, windows
from pymc_ums.core.tuning.learnt import AdaptiveTuning
from pymc_ums.core.tuning.warm_start import WarmStart, blocks


class AdaptiveSampler(Sampler[AdaptiveTuning]):
    """A draw is a few sweeps. Tuning sets how many, the proposals, the knots and the centres."""

    _compiled: CompiledMoves | None = None

    def blocks(self) -> list[Index]:
        return blocks(self.target.layout.shared, self.target.layout.series)

    def begin(self, start: WarmStart) -> AdaptiveTuning:
        tuning = windows.begin(self.target, self.blocks(), start)
        if self.earlier is None:
            return tuning
        return windows.recall(tuning, self.target.layout, start.values, self.earlier)

    def finish(self, tuning: AdaptiveTuning) -> AdaptiveTuning:
        return windows.finish(tuning, self.target)

    def rehearse(self) -> tuple[State, AdaptiveTuning]:
        state, tuning = super().rehearse()
        if self._compiled is not None:  # the sweeps have left some of tuning's kernels uncalled
            state.approximation.colour(state.approximation.whiten(state).u)
        elif tuning.plans:  # they may have chosen only one kind of proposal
            for walk in (False, True):
                propose(np.random.default_rng(0), tuning.plans[0].block, state.values, walk)
        skewness.rehearse(tuning, state)
        return state, tuning

    def sweeps(
        self,
        rng: np.random.Generator,
        state: State,
        tuning: AdaptiveTuning,
        tune: bool,
        lead_in: bool,
    ) -> tuple[State, DrawInfo, AdaptiveTuning]:
        count = int(tuning.sweeps + rng.random())
        compiled = self._compiled_for(state, tuning)
        awkward = tuning.findings.knotty or tuning.typical is not None
        alternate, share = count > 1 and awkward, WINDOWS.rescue_shares[awkward]
        if tune and tuning.sweeps <= 2 and tuning.window.sweeps >= WINDOWS.enough_sweeps:
            count = 1
        singly = compiled is None or tune or alternate or bool(tuning.plans[0].ridges)
        path, parameters, moved, done = 0.0, 0.0, None, 0
        while done < count:
            chance = share if singly else share * count * (not done)  # a run's rare moves lead it
            # The mixtures fit the likelihood better, but cost more, and their indicators remember
            # the old path. So even where they are needed, they alternate with the Gaussian move.
            turn = tuning.window.sweeps if tune else done
            mixed = turn % 2 == 0 if alternate else rng.random() < chance
            run = 1 if singly or mixed else count - done
            if rng.random() < chance:
                state, _ = single_site_move(rng, state)
            if compiled is None:
                state, info = sweep(rng, state, tuning, mixed)
            else:
                state, info = compiled_sweeps(rng, state, tuning, mixed, compiled, run)
            path, parameters = path + run * info.path.acceptance, parameters + run * info.acceptance
            moved = info.path.moved.copy() if moved is None else moved | info.path.moved
            done += run
            if tune:
                tuning = windows.record_sweep(step_sizes.update(tuning, info), state)
        if tune:
            tuning = windows.record_draw(rng, tuning, state, lead_in)
        assert moved is not None
        if self.target.effects.stop:
            moved[self.target.effects] = True  # they count as parameters
        drawn = DrawInfo(path / count, parameters / count, count, moved, info.path.log_ratio)
        return state, drawn, tuning

    def _compiled_for(self, state: State, tuning: AdaptiveTuning) -> CompiledMoves | None:
        """If there is one plan, of one group, and an approximation that slots can hold."""
        compiled, plans = self._compiled, tuning.plans
        if len(plans) != 1 or len(plans[0].block.index) != 1:
            return None
        if not (compiled and compiled.approximator is state.approximation.approximator):
            self._compiled = CompiledMoves(state) if fits(state.approximation) else None
        return self._compiled
