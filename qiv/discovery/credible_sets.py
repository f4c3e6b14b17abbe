"""From draws of S to findings: disjoint groups of related variables, each likely to hold one.

A group's probability is the share of draws with a member in S. Reporting groups whose mean
probability is at least 1 − q keeps the posterior expected share of false findings below q
(Newton and others; for groups, Spector and Janson).
"""

from dataclasses import dataclass

import numpy as np

from qiv.core.linalg import Floats, Positions
from qiv.discovery.model import Candidates
from qiv.discovery.posterior import Posterior

# Any two members correlate at least this much, as in SuSiE's credible sets.
MIN_CORRELATION = 0.5
# A group is too large to act on past this size, or once its members' variation that they do not
# share with the lead, the sum of 1 − r², adds up to that of so many unrelated columns.
MAX_SIZE, MAX_SPREAD = 50, 4.0
# A member must add this much probability, and a lead must have that much of its own.
MIN_GAIN, MIN_LEAD = 0.005, 0.015
# However sure the other findings are, none is more likely false than true.
MIN_PROBABILITY = 0.5


@dataclass(frozen=True, eq=False)
class Group:
    """`columns` has the most probable column of each member, the lead first.

    `correlation` is the least absolute one between them. `effects` are draws, given that a member
    is in S, of the slope on the lead of all that the members contribute.
    """

    columns: Positions
    probability: float
    correlation: float
    effect: float
    effects: Floats


def variable_probabilities(posterior: Posterior, variables: Positions) -> Floats:
    """The probability that any column of a variable is in S, indexed by variable."""
    total = np.bincount(variables, posterior.probabilities).astype(float)
    drawn = np.sort(np.append(variables, len(total))[posterior.supports], axis=1)
    repeated = drawn[:, 1:][drawn[:, 1:] == drawn[:, :-1]]
    total -= np.bincount(repeated, minlength=len(total) + 1)[:-1] / len(drawn)
    best = np.zeros(len(total))
    np.maximum.at(best, variables, posterior.probabilities)
    return np.clip(total, best, 1)


def find_groups(posterior: Posterior, candidates: Candidates, fdr: float) -> list[Group]:
    """Grow a group around each probable variable until it reaches 1 − fdr. The surest come first.

    A variable joins if it stands in for the group, that is, if it is drawn more often without the
    group's members than with them. Two signals that merely correlate therefore stay apart.
    """
    variables, own = candidates.variables, variable_probabilities(posterior, candidates.variables)
    ranked = np.argsort(-posterior.probabilities, stable=True)
    ranked = ranked[own[variables[ranked]] >= MIN_GAIN]
    columns = np.sort(ranked[np.unique(variables[ranked], return_index=True)[1]])
    X = candidates.take(columns)
    order = np.argsort(-own[variables[columns]].round(9), stable=True)
    columns, X = columns[order], X[:, order]
    chance, drawn = own[variables[columns]], np.append(variables, -1)[posterior.supports]
    present = np.zeros((len(columns) + 1, len(drawn)), dtype=bool)
    place = np.full(len(own) + 1, -1)
    place[variables[columns]] = np.arange(len(columns))
    present[place[drawn], np.arange(len(drawn))[:, None]] = True

    leads = np.flatnonzero(chance >= MIN_LEAD).tolist()
    groups, free, correlations = [], np.ones(len(columns), dtype=bool), np.abs(X.T @ X) / len(X)
    for lead in leads:
        if not free[lead]:
            continue
        members, probability = _grow(lead, free, present, chance, correlations, 1 - fdr)
        free[members] = False
        inside = np.isin(drawn, variables[columns[members]])
        effect, effects = _effects(posterior, candidates, inside, columns[lead])
        purity = float(correlations[np.ix_(members, members)].min().round(12))
        groups.append(Group(columns[members], probability, purity, effect, effects))
    return sorted(groups, key=lambda group: -round(group.probability, 9))


def reportable(groups: list[Group], fdr: float) -> int:
    """Count the leading groups whose mean probability is at least 1 − fdr."""
    probabilities = np.array([group.probability for group in groups])
    means = probabilities.cumsum() / np.arange(1, len(groups) + 1)
    return int(np.sum((means >= 1 - fdr) & (probabilities >= MIN_PROBABILITY)))


def _grow(
    lead: int, free: np.ndarray, present: np.ndarray, chance: Floats, r: Floats, target: float
) -> tuple[list[int], float]:
    members, covered, probability, spread = [lead], present[lead].copy(), chance[lead], 0.0
    for j in np.flatnonzero(free & (r[lead] >= MIN_CORRELATION)).tolist():
        if probability >= target or len(members) == MAX_SIZE:
            break
        if j == lead or r[j, members].min() < MIN_CORRELATION:
            continue
        # The share of j's draws in which the group was absent.
        alone = 1 - np.sum(present[j] & covered) / (present[j].sum() + 0.5)
        gain = min(chance[j] * alone, 1 - probability)
        if alone > 0.5 and gain >= MIN_GAIN and spread + 1 - r[lead, j] ** 2 <= MAX_SPREAD:
            members.append(j)
            covered |= present[j]
            probability, spread = probability + gain, spread + 1 - r[lead, j] ** 2
    return members, float(probability)


def _effects(
    posterior: Posterior, candidates: Candidates, inside: np.ndarray, lead: int
) -> tuple[float, Floats]:
    """Return the mean and the draws of the effect. The draws get the lead's sandwich variance."""
    if not inside.any():
        return np.nan, np.array([np.nan])
    columns, places = np.unique(posterior.supports[inside], return_inverse=True)
    slopes = np.zeros(inside.shape)
    slopes[inside] = (candidates.take(np.array([lead])).T @ candidates.take(columns))[0, places]
    slopes /= len(candidates.X)
    used = inside.any(axis=1)
    draws, means = ((slopes * x).sum(axis=1)[used] for x in (posterior.effects, posterior.means))
    return float(means.mean()), means + (draws - means) * np.sqrt(posterior.variance_ratios[lead])
