"""Intervals, p-values and tests from estimates and their errors."""

from qiv._compat.intervals import MixtureInference as Inference
from qiv.core.tests import WaldTest

__all__ = ["Inference", "WaldTest"]

__path__: list[str] = []  # so that released paths below this one can be forwarded
