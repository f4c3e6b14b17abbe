"""Run the chains in rounds of growing length, until their probabilities agree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import NDArray

from qiv.core.linalg import ALIASED, Floats, Positions
from qiv.core.sample import Sample
from qiv.discovery import noise
from qiv.discovery.model import Candidates, Model, build_model
from qiv.discovery.sampler import (
    EMPTY,
    RESPONSE,
    Problem,
    Run,
    State,
    condition,
    empty_weights,
    prune,
    run_chains,
    slot_weights,
    start,
)

# The chains move in step, which shares numpy's overhead among them. In a round of at least
# LONG sweeps they form two teams, which joblib can run side by side.
CHAINS, LONG = 16, 64
# The sweeps of each round. Only the last round counts, and the others are its warm-up.
WARM_UP, ROUNDS = (4, 8), (32, 80, 200)
# The chains stop when no probability has a larger Monte Carlo error than this.
STABLE = 0.04
# A column that the chains lack calls for another round if it is this probable.
MISSED = 0.05

# The chains work on at least this many columns, and on more if they are this probable.
LEAST, MOST, PROBABLE = 128, 1024, 5e-3
STATES = 4
BLOCK_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of S and its coefficients, on the columns of a `Sample` and then any `extra` ones.

    Attributes
    ----------
    supports : (D, L)
        The columns in each draw of S, padded with -1.
    effects, means : (D, L)
        A draw of their coefficients, and the means of these given S.
    probabilities : (m,)
        Each column's posterior inclusion probability.
    variance_ratios : (m,)
        The sandwich variance of each column's score over the model's, and at least 1.
    error : float
        The largest Monte Carlo standard error of a probability, from the spread of the chains.
    winsorised : int
        The number of responses that were pulled in.
    ratio : float
        The posterior mean of t.
    """

    supports: Positions
    effects: Floats
    means: Floats
    probabilities: Floats
    variance_ratios: Floats
    error: float
    winsorised: int
    ratio: float


def sample_posterior(
    sample: Sample,
    fixed: Positions | None = None,
    seed: int = 0,
    *,
    candidates: Candidates | None = None,
    winsorise: bool = True,
    ratio: float | None = None,
    report: Callable[[str], None] = lambda status: None,
) -> Posterior:
    """Sample the posterior of `qiv.discovery.model`. The `fixed` columns are not candidates."""
    fixed = np.empty(0, np.intp) if fixed is None else fixed
    candidates = candidates or Candidates(sample.X, sample.X[:, :0], sample.variables)
    log_prior, variables = candidates.log_prior(fixed)
    size = np.abs(sample.y).max()
    if not variables or not size:
        return _nothing(len(log_prior))
    model, original = build_model(sample, fixed, variables, ratio), sample.y / size
    if np.sum(model.rotate_response(original) ** 2) <= ALIASED**2 * (original @ original):
        return _nothing(len(log_prior))
    rotated = rotate_all(model, [candidates.X, candidates.extra])

    def refit(members: Positions, ratio: int, strength: int) -> tuple[noise.Pilot, Floats]:
        rows = model.rotate(candidates.take(np.sort(members[members != EMPTY])))
        pilot = noise.fit_pilot(model, rows, ratio, strength)
        return pilot, noise.winsorise(pilot, original, sample.weights) if winsorise else original

    _, y = refit(fixed[:0], 0, 0)
    state = start(model, rotated, model.rotate_response(y), log_prior, CHAINS)
    # Large effects of rare columns must not be mistaken for heavy tails, so they enter the pilot.
    pilot, y = refit(state.slots[1], state.ratio[1], state.strength[1])
    promise = chances = screen(model, rotated, model.rotate_response(y), log_prior, state, 1)
    working = fixed[:0]
    for step, sweeps in enumerate(WARM_UP + ROUNDS):
        report(f"round {step + 1}, of {sweeps} sweeps")
        warming, response = step < len(WARM_UP), model.rotate_response(y)
        # A column keeps some of its earlier promise, since the chains may return to it.
        promise = np.maximum(chances, promise / 2)
        chosen = shortlist(promise, log_prior, state.slots[state.slots != EMPTY])
        if not np.array_equal(chosen, working):
            working, columns = chosen, model.rotate(candidates.take(chosen))
        penalties, inflation = noise.robust_penalties(pilot, sample, y, columns)
        stacked = np.vstack([columns, 0 * response, response])
        dense = int(np.count_nonzero(working < sample.X.shape[1]))
        problem = Problem(model, stacked, log_prior[working] - penalties, dense)
        runs = _run_teams(problem, state, working, sweeps, 2 if warming else 1, [seed, step])

        state = _join([run.states[-1] for run in runs], working)
        by_chain = np.vstack([run.probabilities for run in runs])
        values = np.hstack([run.log_posteriors for run in runs])
        best = values[-1].round(6).argmax()
        if warming:
            pilot, y = refit(state.slots[best], state.ratio[best], state.strength[best])
        state = prune(state, values[sweeps // 2 :].mean(axis=0), by_chain)
        chances = screen(model, rotated, response, log_prior, state, best)
        missed = np.delete(chances, working).max(initial=0)
        chances[working] = np.minimum(by_chain.mean(axis=0), 1)
        error = by_chain.std(axis=0, ddof=1).max() / np.sqrt(CHAINS)
        if not warming and error < STABLE and missed < MISSED:
            break

    draws = _join([state for run in runs for state in run.states], working)
    effects, means = (_stack([e[k] for run in runs for e in run.effects], 0) for k in (0, 1))
    supports = np.maximum(draws.slots, -1)
    ratios = np.ones(len(log_prior))
    ratios[working] = inflation
    return Posterior(
        supports=supports,
        effects=np.where(supports < 0, 0, size * effects),
        means=size * means,
        probabilities=chances,
        variance_ratios=ratios,
        error=float(max(error, missed if missed >= MISSED else 0)),
        winsorised=int(np.count_nonzero(y != original)),
        ratio=float(model.ratios[draws.ratio].mean()),
    )


def _run_teams(
    problem: Problem, state: State, working: Positions, sweeps: int, leaps: int, seed: list[int]
) -> list[Run]:
    """Run the chains, with their columns as positions in `working`."""
    slots = np.where(state.slots == EMPTY, EMPTY, np.searchsorted(working, state.slots))
    teams = np.split(np.arange(CHAINS), 1 + (sweeps >= LONG))
    states = [State(slots[team], state.ratio[team], state.strength[team]) for team in teams]
    tasks = ((problem, own, sweeps, leaps, [*seed, k]) for k, own in enumerate(states))
    return Parallel()(delayed(run_chains)(*task) for task in tasks)


def _join(states: list[State], working: Positions) -> State:
    """Stack states, with their columns as positions in X again."""
    slots = np.append(working, [EMPTY, EMPTY])[_stack([state.slots for state in states], EMPTY)]
    ratio = np.concatenate([state.ratio for state in states])
    return State(slots, ratio, np.concatenate([state.strength for state in states]))


def _stack(parts: list[np.ndarray], fill: int) -> np.ndarray:
    shape = len(parts), len(parts[0]), max(part.shape[1] for part in parts)
    stacked = np.full(shape, fill, parts[0].dtype)
    for target, part in zip(stacked, parts, strict=True):
        target[:, : part.shape[1]] = part
    return stacked.reshape(-1, shape[2])


def _nothing(m: int) -> Posterior:
    none, zero = np.zeros((1, 1)), np.zeros(m)
    return Posterior(np.full((1, 1), -1), none, none, zero, zero + 1, 0, 0, 0)


def rotate_all(model: Model, parts: list[Floats]) -> NDArray[np.float32]:
    """`Model.rotate` for the columns of `parts`, in single precision, which can rank them."""
    basis = model.basis.astype(np.float32)
    step = max(BLOCK_CELLS // len(basis), 512)
    blocks = [part[:, j : j + step] for part in parts for j in range(0, part.shape[1], step)]
    rotated, done = np.zeros((sum(part.shape[1] for part in parts), basis.shape[1] + 1), "f4"), 0
    for block in blocks:
        np.matmul(block.astype(np.float32).T, basis, out=rotated[done : done + block.shape[1], :-1])
        done += block.shape[1]
    return rotated


def screen(
    model: Model,
    rotated: NDArray[np.float32],
    y: Floats,
    log_prior: Floats,
    state: State,
    best: int,
) -> Floats:
    """Return each column's probability of filling a slot, averaged over a few chains.

    They all get the t and g of the chain `best`.
    """
    if len(rotated) <= LEAST:
        return np.zeros(len(rotated))
    slots = np.unique(state.slots[[best, *range(STATES - 1)]], axis=0)
    ratio, strength = state.ratio[best], state.strength[best]
    precisions, m = model.precisions(ratio), len(rotated)
    g = np.array([model.slab(ratio, strength)])
    members = np.unique(slots[slots != EMPTY])
    single = precisions.astype(np.float32)
    vectors = np.vstack([rotated[members], y.astype(np.float32)]) * single
    # The Gram matrix's rows for the members, the response and an empty slot.
    rows, diagonal = np.zeros((len(members) + 2, m + 2)), np.zeros(m + 2)
    step = max(BLOCK_CELLS // 8 // len(single), 1)
    for first in range(0, m, step):
        block, part = rotated[first : first + step], slice(first, min(first + step, m))
        rows[:-1, part], diagonal[part] = (block @ vectors.T).T, (block * block) @ single
    response = rows[-2]
    rows[:-2, RESPONSE] = response[members]
    # The margins cover the rounding of single precision.
    response[RESPONSE] = (1 + 1e-5) * (y * y) @ precisions
    rows[range(len(members)), members] *= 1 + 1e-5

    total, width = np.zeros(m + 2), slots.shape[1] + 1
    log_prior, empty = np.append(log_prior, [0, -np.inf]), empty_weights(model, width)
    for chain in slots:
        held = np.append(chain[chain != EMPTY], EMPTY)
        own = rows[np.append(np.searchsorted(members, held[:-1]), -1)]
        inverse, s, q = condition(own[None], diagonal, response, held[None], g)
        squares = np.maximum(q[:, RESPONSE:], 1e-5 * response[RESPONSE])
        variance = squares * model.temperature / model.dof
        # Row i below is the state with slot i emptied.
        products = inverse[0] @ own
        scaled = products / inverse[0].diagonal()[:, None]
        s = np.maximum(s + scaled * products, 1 / g + 1e-5 * diagonal)
        q = q + scaled * products[:, RESPONSE:]
        others = np.where(np.eye(len(held), dtype=bool), EMPTY, held)
        weights = slot_weights(s, q, variance, log_prior, others, empty)
        repeats = np.append(np.ones(len(held) - 1), width + 1 - len(held))
        total += (repeats / weights.sum(axis=1)) @ weights
    return np.minimum(total[:EMPTY] / len(slots), 1)


def shortlist(probabilities: Floats, log_prior: Floats, held: Positions) -> Positions:
    """Return the columns that the chains hold, and the most probable candidates."""
    count = np.clip(np.count_nonzero(probabilities > PROBABLE), LEAST, MOST + len(set(held)))
    best = np.argsort(-probabilities, stable=True)[:count]
    return np.union1d(best[np.isfinite(log_prior[best])], held)
