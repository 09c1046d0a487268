"""Pick the trades that end price durations and volume durations."""

import numpy as np

from pymc_ums.core.numerics.jit import cached


@cached()
def price_events(price: np.ndarray, opens: np.ndarray, change: float, eps: float) -> np.ndarray:
    """Mark each session's first trade, and each that is `change` away from the last marked.

    `eps` is the relative precision of the prices: 100.1 - 100.0 falls just short of 0.1.
    """
    events = opens.copy()
    reference = 0.0
    for i in range(len(price)):
        slack = min(eps * (abs(price[i]) + abs(reference)), 0.25 * change)
        if opens[i] or abs(price[i] - reference) >= change - slack:
            events[i] = True
            reference = price[i]
    return events


@cached()
def volume_events(volume: np.ndarray, opens: np.ndarray, target: float, eps: float) -> np.ndarray:
    """Mark each session's first trade, and each that brings the volume since to `target`.

    `eps` is the relative precision of the volumes: ten lots of 0.1 fall just short of 1.
    """
    events = opens.copy()
    total = 0.0
    for i in range(len(volume)):
        total += volume[i]
        if opens[i] or total >= target * (1 - eps):
            events[i] = True
            total = 0.0
    return events
