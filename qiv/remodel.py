"""The paper's quasi-instrumental variables, from a sample or from a covariance matrix."""

from qiv.paper.instrument import Instrument, build_instrument
from qiv.paper.population import PopulationFit, population_fit
from qiv.paper.rank import estimate_rank, rank_removed
from qiv.paper.whitening import u_statistic, whitening_matrix

__all__ = [
    "Instrument",
    "PopulationFit",
    "build_instrument",
    "estimate_rank",
    "population_fit",
    "rank_removed",
    "u_statistic",
    "whitening_matrix",
]

__path__: list[str] = []  # so that released paths below this one can be forwarded
