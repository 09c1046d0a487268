"""Let one compiled draw serve Ops with different numbers of parameters."""

from collections.abc import Callable

import numba
import numpy as np


def with_arity(draw: Callable[..., float], count: int) -> Callable[..., float]:
    """Spell out the tuple of ``draw(rng, params)``: PyTensor cannot call a function of *args."""
    f = np.float64  # A tuple that is indexed must hold one type.
    by_count: dict[int, Callable[..., float]] = {
        2: lambda rng, a, b: draw(rng, (f(a), f(b))),
        3: lambda rng, a, b, c: draw(rng, (f(a), f(b), f(c))),
        4: lambda rng, a, b, c, d: draw(rng, (f(a), f(b), f(c), f(d))),
        5: lambda rng, a, b, c, d, e: draw(rng, (f(a), f(b), f(c), f(d), f(e))),
    }
    return numba.njit(by_count[count])
