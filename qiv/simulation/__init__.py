"""Simulation studies: designs as data, seeded draws, and a runner that can resume."""

from qiv.paper.simulation.runner import run
from qiv.paper.simulation.setting import (
    Autoregressive,
    Blocks,
    Draw,
    Factors,
    Setting,
    coverage_grid,
)
from qiv.paper.simulation.study import Estimate, Study

__all__ = [
    "Autoregressive",
    "Blocks",
    "Draw",
    "Estimate",
    "Factors",
    "Setting",
    "Study",
    "coverage_grid",
    "run",
]
