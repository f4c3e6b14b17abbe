"""A collapsed Gibbs sampler for S, with several chains that move in step.

S is a row of slots, each empty or holding a column. An update empties one slot and weighs every
column for it, so a chain moves freely among near copies. With P = (Σ + gX_SX_Sᵀ)⁻¹ for the other
slots, s = xᵀPx + 1/g and q = xᵀPy, the Bayes factor of a column x given σ² is

    exp(q² / (2σ²s)) / √(gs).

An empty slot holds a column of zeros, whose factor is 1. Every array has a row for each chain.

Where the chains start.

Many large effects can pass for a dense part, and a dense part for many large effects. No chain
crosses between two such modes. So the chains start in both, and those in a far worse one are
dropped.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from qiv.core.linalg import Floats, Positions
from qiv.core.search import Rule, forward_search
from qiv.discovery.model import LOG_STRENGTH_PRIOR, STRENGTHS, Model

# Positions in a `Problem`, counted from the end.
EMPTY, RESPONSE = -2, -1
# The slots outnumber the fullest chain's columns by this many, so they never cap S.
SPARE_SLOTS = 2
MAX_GRAMS = 32

# A mode is given up once its log posterior is this far behind, and more if S is large.
HOPELESS = 12.0
# Single precision cannot tell less than this share of a sum of squares from rounding.
RESOLUTION = 1e-5
# The forward search takes a column at the level that so many unrelated ones would reach. That is
# lenient, since many effects hide each other until some are in S, and the posterior cuts the path.
BY_CHANCE = 2.0


@dataclass(frozen=True, eq=False)
class Problem:
    """`columns` (M + 2, r + 1) holds the rotated candidates, then zeros, then the response.

    The first `dense` of them are columns of X, and so have a small effect u as well.
    """

    model: Model
    columns: Floats
    log_prior: Floats
    dense: int
    _grams: dict[int, Floats] = field(default_factory=dict)

    def gram(self, ratio: int) -> Floats:
        """The products of `columns` under Σ⁻¹, for a position on the grid of t."""
        if (gram := self._grams.get(ratio)) is None:
            if len(self._grams) >= MAX_GRAMS:
                self._grams.clear()
            whitened = self.columns * np.sqrt(self.model.precisions(ratio))
            gram = self._grams[ratio] = whitened @ whitened.T
        return gram


@dataclass(frozen=True, eq=False)
class State:
    """Each chain's slots (C, L), and its positions (C,) on the grids of t and h."""

    slots: Positions
    ratio: Positions
    strength: Positions


@dataclass(frozen=True, eq=False)
class Run:
    """What a team of chains did.

    `effects` has, for each state, a draw of its columns' coefficients, and their means.
    `probabilities` (C, M) averages each chain's conditional ones (Rao-Blackwellisation).
    `log_posteriors` (sweeps, C) are those of the states.
    """

    states: list[State]
    effects: list[tuple[Floats, Floats]]
    probabilities: Floats
    log_posteriors: Floats


def run_chains(problem: Problem, state: State, sweeps: int, leaps: int, seed: list[int]) -> Run:
    """Update every slot `sweeps` times, and after each sweep propose new t and g `leaps` times."""
    rng, states, effects, values = np.random.default_rng(seed), [], [], []
    total = np.zeros((len(state.slots), len(problem.columns)), np.float32)
    log_prior, most = np.append(problem.log_prior, [0, 0]), len(problem.log_prior)
    by_size = np.append(0, problem.model.log_odds(np.arange(most)).cumsum())
    for _ in range(sweeps):
        state = _sweep(problem, _widen(state, most), total, rng)
        state, grams, value = _update_variances(problem, state, leaps, rng)
        states.append(state)
        effects.append(_draw_effects(problem, state, grams, rng))
        sizes = (state.slots != EMPTY).sum(axis=1)
        values.append(value + by_size[sizes] + log_prior[state.slots].sum(axis=1))
    return Run(states, effects, total[:, :EMPTY].astype(float) / sweeps, np.array(values))


def slot_weights(
    s: Floats, q: Floats, variance: Floats, log_prior: Floats, others: Positions, empty: Floats
) -> NDArray[np.float32]:
    """Return each column's relative probability (C, M + 2) for a slot, given the `others` (C, k).

    `log_prior` ends in 0 and −∞. `empty` is the log prior weight of no column, by the size of S.
    """
    logs = q * q
    logs /= s
    logs *= 0.5 / variance
    logs += log_prior
    logs[np.arange(len(logs))[:, None], others] = -np.inf
    logs[:, EMPTY] = empty[(others != EMPTY).sum(axis=1)]
    logs -= logs.max(axis=1, keepdims=True)
    # Single precision is exact enough for a weight, and its exponential is far faster.
    weights = np.exp(np.maximum(logs, -50).astype(np.float32))
    weights -= np.exp(np.float32(-50))
    weights /= np.sqrt(s.astype(np.float32))
    return weights


def empty_weights(model: Model, width: int) -> Floats:
    """`empty` above. A set of k columns can fill the slots in width! / (width − k)! ways."""
    sizes = np.arange(width)
    return np.log(width - sizes) - model.log_odds(sizes)


def condition(
    rows: Floats, diagonal: Floats, response: Floats, slots: Positions, g: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return A⁻¹, s and q given all slots, from their `rows` (C, L, M + 2) of the Gram matrix."""
    A = np.take_along_axis(rows, slots[:, None, :], axis=2)
    inverse = np.asarray(np.linalg.inv(A + np.eye(slots.shape[1]) / g[:, None, None]), float)
    solved = inverse @ rows
    s = diagonal - np.einsum("clm,clm->cm", solved, rows) + 1 / g[:, None]
    return inverse, s, response - (solved[:, None, :, RESPONSE] @ rows)[:, 0]


def _sweep(
    problem: Problem, state: State, total: NDArray[np.float32], rng: np.random.Generator
) -> State:
    """Update the slots in turn, by rank-one changes of A⁻¹, s and q. Add to `total`."""
    model, slots = problem.model, state.slots.copy()
    chains, grams = np.arange(len(slots)), [problem.gram(t) for t in state.ratio.tolist()]
    g = model.slab(state.ratio, state.strength)
    rows = np.array([gram[own] for gram, own in zip(grams, slots, strict=True)])
    diagonal = np.array([gram.diagonal() for gram in grams])
    response = np.array([gram[RESPONSE] for gram in grams])
    inverse, s, q = condition(rows, diagonal, response, slots, g)
    squares = np.maximum(q[:, RESPONSE:], 1e-12 * response[:, RESPONSE:])
    variance = squares / rng.chisquare(model.dof / model.temperature, squares.shape)
    log_prior, least = np.append(problem.log_prior, [0, -np.inf]), 1 / g[:, None]
    empty = empty_weights(model, slots.shape[1])

    def update(direction: Floats, pivot: Floats) -> None:
        nonlocal inverse, s, q
        products = (direction[:, None] @ rows)[:, 0]
        inverse += direction[:, :, None] * (direction / pivot)[:, None, :]
        q -= products * (products[:, RESPONSE:] / pivot)
        products *= products
        products *= 1 / pivot
        s -= products

    for slot, uniform in enumerate(rng.random((*slots.shape[::-1], 1))):
        update(inverse[:, slot].copy(), -inverse[:, slot, slot, None])
        slots[:, slot] = EMPTY
        np.maximum(s, least, out=s)  # against rounding
        weights = slot_weights(s, q, variance, log_prior, slots, empty)
        cumulative = weights.cumsum(axis=1, dtype=float)
        weights *= (1 / cumulative[:, -1:]).astype(np.float32)
        total += weights
        chosen = (cumulative > uniform * cumulative[:, -1:]).argmax(axis=1)
        slots[:, slot] = np.where(chosen == len(problem.log_prior), EMPTY, chosen)
        entering = (inverse @ rows[chains, :, chosen, None])[:, :, 0]
        entering[:, slot] = -1
        rows[:, slot] = [gram[j] for gram, j in zip(grams, chosen.tolist(), strict=True)]
        update(entering, s[chains, chosen, None])
    return replace(state, slots=slots)


def _widen(state: State, most: int) -> State:
    width = min((state.slots != EMPTY).sum(axis=1).max() + SPARE_SLOTS, most)
    if width <= state.slots.shape[1]:
        return state
    extra = np.full((len(state.slots), width - state.slots.shape[1]), EMPTY)
    return replace(state, slots=np.hstack([state.slots, extra]))


def _update_variances(
    problem: Problem, state: State, leaps: int, rng: np.random.Generator
) -> tuple[State, Floats, Floats]:
    """Metropolis steps on the two grids. Also return the Gram matrices of (X_S, y), and log p."""
    model, ratio, strength = problem.model, state.ratio, state.strength
    own = np.column_stack([state.slots, np.full(len(ratio), RESPONSE)])
    columns = problem.columns[own]
    pairs = zip(ratio.tolist(), own, strict=True)
    grams = np.array([problem.gram(t)[j[:, None], j] for t, j in pairs])
    value = model.log_posterior(grams, ratio, strength)

    def propose(position: Positions, size: int) -> Positions:
        # Mostly a neighbour, sometimes a leap across the grid.
        step = np.maximum(size, 2) ** rng.random(len(position)) ** 2 // 1
        new = position + step.astype(np.intp) * (2 * (rng.random(len(position)) < 0.5) - 1)
        return np.where((new >= 0) & (new < size), new, position)

    def accept(new: Floats) -> NDArray[np.bool_]:
        taken = new - value > -rng.standard_exponential(len(value))
        value[taken] = new[taken]
        return taken

    for _ in range(leaps):
        new = propose(strength, len(STRENGTHS))
        strength = np.where(accept(model.log_posterior(grams, ratio, new)), new, strength)
        new = propose(ratio, len(model.ratios))
        others = (columns * model.precisions(new)[:, None]) @ columns.transpose(0, 2, 1)
        taken = accept(model.log_posterior(others, new, strength))
        ratio, grams[taken] = np.where(taken, new, ratio), others[taken]
    return State(state.slots, ratio, strength), grams, value


def _draw_effects(
    problem: Problem, state: State, grams: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw b + u, the whole coefficient of each slot's column. Also give its mean.

    With c = 1 + t/g, b + u has mean cA⁻¹X_SᵀΣ⁻¹y and covariance σ²(c²A⁻¹ − ctI).
    """
    model, identity = problem.model, np.eye(state.slots.shape[1])
    g = model.slab(state.ratio, state.strength)[:, None, None]
    t = model.ratios[state.ratio, None, None] * (state.slots < problem.dense)[:, :, None]
    c, inverse = 1 + t / g, np.linalg.inv(grams[:, :-1, :-1] + identity / g)
    mean = inverse @ grams[:, :-1, -1:]
    squares = np.abs(grams[:, -1:, -1:] - grams[:, -1:, :-1] @ mean)
    variance = model.temperature * squares / rng.chisquare(model.dof, squares.shape)
    covariance = c * inverse * c.transpose(0, 2, 1) * (1 + 1e-6 * identity) - c * t * identity
    noise = np.linalg.cholesky(covariance) @ rng.standard_normal(mean.shape)
    return (c * mean + np.sqrt(variance) * noise)[:, :, 0], (c * mean)[:, :, 0]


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
