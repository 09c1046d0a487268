"""The observation laws. Importing a family's module registers it."""

from pymc_ums.families import binomial, counts, durations, gumbel, normal, student_t
from pymc_ums.families.base import READERS, Law, Link, Piece, register

__all__ = [
    "READERS",
    "Law",
    "Link",
    "Piece",
    "binomial",
    "counts",
    "durations",
    "gumbel",
    "normal",
    "register",
    "student_t",
]
