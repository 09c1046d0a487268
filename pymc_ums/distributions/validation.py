"""Checks of data and parameters, with errors that say where the fault is and what to do."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

Shape = tuple[int | None, ...]

MANY_ZEROS = 10.0
"""Data that should hold this many zeros hold none with probability 0.00005."""


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a variable's name on the errors of ``.dist``, which does not know it."""
    try:
        yield
    except ValueError as error:
        if type(error) is ValueError:
            error.args = (f"Variable '{name}': {error}",)
        raise


def refuse(label: str, values: np.ndarray, bad: np.ndarray, remedy: str) -> None:
    """Raise a ValueError about the first entry of `values` that `bad` marks, if any."""
    if not bad.any():
        return
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    where = f" at position {index[0] if len(index) == 1 else index}" if index else ""
    raise ValueError(f"{label} is {values[index]}{where}. {remedy}")


def check_positive(label: str, values: np.ndarray | None, remedy: str = "") -> None:
    """Refuse a parameter that is not positive and finite. None stands for a random one."""
    if values is not None:
        bad = ~((values > 0) & np.isfinite(values))
        refuse(label, values, bad, f"Give a positive, finite value{remedy}.")


def check_fits(label: str, shape: Shape, target_label: str, target: Shape) -> None:
    """Refuse a `shape` that does not broadcast to `target`. Unknown lengths pass."""
    clash = any(
        have not in (None, 1, want) and want is not None
        for have, want in zip(shape[::-1], target[::-1], strict=False)
    )
    if clash or len(shape) > len(target):
        raise ValueError(
            f"{label} has shape {shape}, which does not match the shape {target} of "
            f"{target_label}. Give them the same length along each axis."
        )


def check_durations(name: str, y: np.ndarray, resolution: np.ndarray | float) -> None:
    """Refuse durations that have no probability.

    Parameters
    ----------
    name : str
        The observed variable's name, for the message.
    y : ndarray
        The durations. NaN marks a missing one, and passes.
    resolution : ndarray or float
        The rounding step, which broadcasts against `y`. Zero means no rounding.

    Raises
    ------
    ValueError
        At the first duration that is negative, infinite, or zero without being rounded.
    """
    y, resolution = np.broadcast_arrays(np.asarray(y, dtype=np.float64), resolution)
    bad = (y < 0) | np.isinf(y) | ((y == 0) & (resolution == 0))
    if not bad.any():
        return
    first = y.flat[np.argmax(bad)]
    if np.isinf(first):
        remedy = (
            "Durations cannot be infinite: use NaN for a missing one, "
            "or pm.Censored for one that had not ended."
        )
    elif first < 0:
        remedy = "Durations cannot be negative: sort the times before taking their differences."
    else:
        remedy = (
            "An exact duration cannot be zero: if times are rounded, give the step as "
            "`resolution=` (1.0 for whole seconds), or else merge simultaneous events."
        )
    refuse(f"Variable '{name}': the duration", y, bad, remedy)


def warn_if_rounded(name: str, y: np.ndarray) -> None:
    """Warn if durations said to be exact lie on a grid that is coarse beside the short ones."""
    y = y[~np.isnan(y)]
    if y.size < 20:
        return
    levels = np.unique(y)
    gaps = np.diff(levels)
    # Differences of float timestamps scatter a little about each grid point.
    gaps = gaps[gaps > 1e-3 * levels[0]]
    if not 0 < gaps.size < y.size / 2:
        return
    step = gaps.min()
    short = y[y < 20.5 * step] / step
    is_coarse = np.mean(y < 2.5 * step) >= 0.05
    if is_coarse and np.all(np.abs(short - np.rint(short)) < 0.05):
        warnings.warn(
            f"Variable '{name}': the durations look rounded to multiples of {step:.3g}. Treating "
            f"them as exact biases the fit: pass `resolution={step:.3g}`, with `merged=True` if "
            "simultaneous events were counted as one.",
            UserWarning,
            stacklevel=3,
        )


def check_merged(name: str, y: np.ndarray, resolution: np.ndarray | float) -> None:
    """Refuse a duration that rounds to zero, among durations said to be merged."""
    y, resolution = np.broadcast_arrays(y, resolution)
    remedy = (
        "With `merged=True` no duration can round to zero: leave `merged` out if ties were kept, "
        "or check `resolution`."
    )
    refuse(f"Variable '{name}': the duration", y, y < resolution / 2, remedy)


def check_burr(gamma: np.ndarray | None, kappa: np.ndarray | None, remedy: str = "") -> None:
    """Refuse shapes at which a Burr duration has no mean. None stands for a random one."""
    if gamma is not None and kappa is not None:
        product = np.asarray(gamma * kappa)
        remedy = f"A Burr duration has a mean only if that exceeds 1.{remedy}"
        refuse("gamma * kappa", product, ~(product > 1), remedy)


def warn_if_merged(
    name: str, y: np.ndarray, resolution: np.ndarray | float, order: np.ndarray | None
) -> None:
    """Warn if rounded durations hold no zero, though their shortest values call for many.

    Near 0 a law's distribution function grows as a power, `order`, and later more slowly. So for
    each duration of one step there are at least 1 / (3^order - 1) zeros. If the shapes are
    unknown `order` is None, and the ratio of two steps to one stands in for it.
    """
    steps = np.rint(y / resolution)
    if np.any(steps == 0):
        return
    ones = steps == 1
    if order is None:
        orders = np.linspace(1, 30, 300)
        ratios = (5**orders - 3**orders) / (3**orders - 1)
        order = np.asarray(np.interp((np.sum(steps == 2) + 1) / (ones.sum() + 1), ratios, orders))
    expected = np.sum(ones / np.expm1(np.log(3) * np.minimum(order, 100.0)))
    if expected >= MANY_ZEROS:
        warnings.warn(
            f"Variable '{name}': no duration is zero, though {ones.sum()} are one step long, which "
            f"calls for {expected:.0f} zeros or more. If ties were merged, as trade_durations does "
            "by default, the fit will be badly biased: pass `merged=True`, or keep the ties with "
            '`ties="keep"`.',
            UserWarning,
            stacklevel=3,
        )
