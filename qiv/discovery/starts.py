"""Where the chains start.

Many large effects can pass for a dense part, and a dense part for many large effects. No chain
crosses between two such modes. So the chains start in both, and those in a far worse one are
dropped.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from qiv.common.arrays import Floats, Positions
from qiv.core.search import Rule, forward_search
from qiv.discovery.chains import EMPTY, SPARE_SLOTS, State
from qiv.discovery.model import LOG_STRENGTH_PRIOR, STRENGTHS, Model

# A mode is given up once its log posterior is this far behind, and more if S is large.
HOPELESS = 12.0
# Single precision cannot tell less than this share of a sum of squares from rounding.
RESOLUTION = 1e-5
# The forward search takes a column at the level that so many unrelated ones would reach. That is
# lenient, since many effects hide each other until some are in S, and the posterior cuts the path.
BY_CHANCE = 2.0


def start(
    model: Model, rotated: NDArray[np.float32], y: Floats, log_prior: Floats, chains: int
) -> State:
    """Start the even chains with S empty and t at its best, and the odd by forward selection."""
    grid = np.arange(len(model.ratios))
    values = model.log_posterior((model.precisions(grid) @ y**2)[:, None, None], grid, 0 * grid)
    members, strength, value = _forward(model, rotated, y, log_prior)
    sparse = np.arange(chains) % 2 * (value > values.max() - HOPELESS - len(members)) > 0
    slots = np.full((chains, len(members) * sparse.any() + 2 * SPARE_SLOTS), EMPTY)
    if sparse.any():
        slots[sparse, : len(members)] = members
    return State(slots, np.where(sparse, 0, values.round(6).argmax()), np.full(chains, strength))


def prune(state: State, log_posteriors: Floats, probabilities: Floats) -> State:
    """Replace the chains in hopeless modes by copies of the others, and drop needless slots.

    A mode's log mass is about its states' log posterior plus their entropy.
    """
    shares = probabilities.clip(0, 1)
    mass = log_posteriors + (special.entr(shares) + special.entr(1 - shares)).sum(axis=1)
    sizes = (state.slots != EMPTY).sum(axis=1)
    alive = mass > mass.max() - HOPELESS - np.sqrt(sizes.max())
    chosen = np.arange(len(alive))
    chosen[~alive] = np.resize(np.flatnonzero(alive), np.count_nonzero(~alive))
    slots = -np.sort(-state.slots[chosen], axis=1)[:, : sizes[alive].max() + SPARE_SLOTS]
    return State(slots, state.ratio[chosen], state.strength[chosen])


def _forward(
    model: Model, rotated: NDArray[np.float32], y: Floats, log_prior: Floats
) -> tuple[Positions, int, float]:
    """Forward selection with t = 0. Return its best set, and roughly its h and log posterior."""
    dof, barred = model.dof / model.temperature, np.flatnonzero(np.isinf(log_prior)).tolist()
    level = min(BY_CHANCE / (len(log_prior) - len(barred)), 1)
    X, nothing = rotated.T.astype(float), np.empty((len(y), 0))
    path = forward_search(
        X, y[:, None], nothing, Rule(level, dof, int(dof / 2), barred, exact=True)
    )
    members = np.array(path.members, dtype=np.intp)

    # Each array below has an entry for the first 0, 1, … members.
    sizes, total = np.arange(len(members) + 1), y @ y
    directions = np.linalg.qr(X[:, members])[0]
    explained = np.append(0, (y @ directions) ** 2).cumsum()
    rest = np.maximum(total - explained, RESOLUTION * total)
    strength = np.searchsorted(STRENGTHS[:-1], dof * (total / rest - 1) / np.maximum(sizes, 1))
    prior = np.append(0, log_prior[members] + model.log_odds(sizes[:-1])).cumsum()
    occam = sizes / 2 * (1 + np.log(STRENGTHS[strength]))
    values = prior + LOG_STRENGTH_PRIOR[strength] - occam - dof / 2 * np.log(rest)
    best = values.argmax()
    return members[:best], int(strength[best]), values[best]
