"""Geweke tests of each nested move alone, on a walk whose log variance is a walk too."""

import numpy as np
import pytest
from scipy import stats

from pymc_ums.core.gaussian.ar1 import AR1, Diagonal
from pymc_ums.core.moves import nested
from pymc_ums.core.moves.joint import Block
from pymc_ums.core.moves.proposals import Components, Proposal
from tests.checks import Z_LIMIT

N, SPREAD = 3, 0.4
MARKS = (np.arange(N) == 0).astype(np.uint8)
MIXTURE = Components(np.ones(1), np.full((1, 1), 0.3), np.full((1, 1, 1), 0.2))
BLOCK = Block.alone(np.zeros((1, 1), np.intp), Proposal.of([MIXTURE], np.zeros(1, bool)))
MOVES = {
    "path": lambda rng, nest, now: nested.path_move(rng, nest, now, 0.6)[0],
    "values": lambda rng, nest, now: nested.values_move(rng, nest, now, BLOCK),
}


def walk(sd):
    sd = np.broadcast_to(sd, N)
    return AR1(np.array([np.ones(N), sd, np.zeros(N), np.zeros(N), sd])[:, None], 0.0, MARKS)


class Toy:
    """Both sets of pseudo-data are off, so that the ratio has work to do."""

    def __init__(self, y):
        self.y = y

    def outer(self, values):
        return walk(np.exp(values)).factorise(Diagonal(np.full(N, 0.1), np.full(N, 0.1)))

    def inner(self, values, h):
        return walk(np.exp(h / 2)).factorise(Diagonal(np.full(N, 0.7), 0.6 * self.y))

    def shocks(self, values, h, inner_h):
        outer, inner = np.diff([h, inner_h], prepend=0)
        parts = values / SPREAD, outer * np.exp(-values), inner * np.exp(-h / 2), self.y - inner_h
        return np.concatenate(parts)

    def log_joint(self, values, h, inner_h):
        return -0.5 * np.sum(self.shocks(values, h, inner_h) ** 2) - N * values[0] - h.sum() / 2


def geweke(move, replicates):
    rng, found, moved = np.random.default_rng(0), [], []
    for _ in range(replicates):
        values = SPREAD * rng.standard_normal(1)
        h = np.cumsum(np.exp(values) * rng.standard_normal(N))
        inner_h = np.cumsum(np.exp(h / 2) * rng.standard_normal(N))
        nest = Toy(inner_h + rng.standard_normal(N))
        with np.errstate(all="ignore"):
            now = nested.whiten(nest, values, h, inner_h)
            for _ in range(5):
                now = move(rng, nest, now)
        found.append(nest.shocks(*now[:3]))
        moved.append(now.h[0] != h[0])
    assert np.mean(moved) > 0.25
    uniforms = stats.norm.cdf(found) - 0.5
    pivots = np.column_stack([uniforms, uniforms**2 - 1 / 12])
    return np.max(np.abs(pivots.mean(axis=0)) / stats.sem(pivots))


@pytest.mark.parametrize("fault", [None, "jacobian", "proposal"])
@pytest.mark.parametrize("name", MOVES)
def test_geweke(monkeypatch, name, fault):
    right = nested._try
    if fault == "jacobian":
        monkeypatch.setattr(nested, "_log_jacobian", lambda factor: 0.0)
    elif fault == "proposal":
        monkeypatch.setattr(nested, "_try", lambda *given: right(*given[:-1], 0.0))
    assert (geweke(MOVES[name], 2000) > Z_LIMIT) == bool(fault)
