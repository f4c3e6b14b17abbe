"""Which predictors matter: the posterior of a few large coefficients among many small ones.

In the order of reading:

- `model` states the model and its priors.
- `sampler` draws from its posterior, with several chains.
- `noise` guards against errors that are not normal with one variance.
- `posterior` runs the chains in rounds, on the columns that pass a screening.
- `credible_sets` turns the draws into sets of related variables.
- `findings` gives those the user's names and units.
"""

from qiv.discovery.credible_sets import Group, find_groups, reportable
from qiv.discovery.model import Candidates
from qiv.discovery.posterior import Posterior, sample_posterior

__all__ = ["Candidates", "Group", "Posterior", "find_groups", "reportable", "sample_posterior"]
