"""The partially linear model Y = θᵀZ + g(V) + ξ of the paper's Section 3."""

from qiv.paper.partially_linear import PartiallyLinearFit, estimate_variances, fit_partially_linear

__all__ = ["PartiallyLinearFit", "estimate_variances", "fit_partially_linear"]

__path__: list[str] = []  # so that released paths below this one can be forwarded
