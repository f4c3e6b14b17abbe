"""Which predictors matter: the posterior of a few large coefficients among many small ones.

`model` states the model, `chains` samples it, and `groups` turns the draws into findings.
`starts` places the chains, `screening` keeps them to the columns that stand a chance, `noise`
guards against errors that are not normal, and `posterior` runs them all.
"""

from qiv.discovery.credible_sets import Group, find_groups, reportable
from qiv.discovery.model import Candidates
from qiv.discovery.posterior import Posterior, sample_posterior

__all__ = ["Candidates", "Group", "Posterior", "find_groups", "reportable", "sample_posterior"]
