"""Least squares on all columns, with what it holds fixed for each kept predictor."""

import numpy as np

from qiv.blanket.result import Blanket, BlanketFit
from qiv.common.arrays import Positions
from qiv.linear.independence import whitener
from qiv.linear.least_squares import regress
from qiv.linear.sample import Sample

# A standardised weight below this is rounding error, not membership of an exact relation.
ALIAS_WEIGHT = 1e-5


def has_room(sample: Sample) -> bool:
    """Say whether all the columns leave a degree of freedom for the noise."""
    return bool(np.count_nonzero(sample.X.any(axis=0)) < sample.dof)


def fit_complete(sample: Sample, kept: Positions) -> BlanketFit:
    """Fit on the scale of the sample's columns."""
    gram = sample.X.T @ sample.X
    live = np.flatnonzero(gram.diagonal())
    gram, place = gram[np.ix_(live, live)], np.searchsorted(live, kept)
    whiten = whitener(gram, place)
    spread, inverse = np.linalg.norm(whiten, axis=1), whiten[place] @ whiten.T
    others, spanned = np.setdiff1d(np.flatnonzero(spread), place), np.flatnonzero(spread == 0)
    closest = np.argsort(-np.abs(inverse[:, others]) / spread[others])
    aliased = np.abs(inverse @ gram[:, spanned]) > ALIAS_WEIGHT
    blankets = tuple(
        Blanket(
            tuple(live[others[order]].tolist()),
            aliases=tuple(live[spanned[ties]].tolist()),
            complete=True,
        )
        for order, ties in zip(closest, aliased, strict=True)
    )
    columns = None if len(live) == sample.X.shape[1] else live
    return BlanketFit(regress(sample, kept, columns, gram), blankets, complete=True)
