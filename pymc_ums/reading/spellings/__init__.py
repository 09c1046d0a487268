"""Rewrite a model so that each Gaussian path in it, however it is spelt, is one free variable."""

from pymc_ums.reading.spellings.chain import ChainRV
from pymc_ums.reading.spellings.maps import PointMap
from pymc_ums.reading.spellings.respelling import Respelling, respell
from pymc_ums.reading.spellings.vector_chain import VectorChainRV

__all__ = ["ChainRV", "PointMap", "Respelling", "VectorChainRV", "respell"]
