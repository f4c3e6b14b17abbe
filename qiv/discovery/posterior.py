"""Run the chains in rounds of growing length, until their probabilities agree.

The chains work on a shortlist of the columns. Between rounds all the columns are screened, by their
probability of filling a slot in the chains' present states, and the shortlist is drawn up again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed

from qiv.core.linalg import ALIASED, Floats, Positions
from qiv.core.sample import Sample
from qiv.discovery import noise
from qiv.discovery.model import Candidates, Model, build_model
from qiv.discovery.sampler import (
    EMPTY,
    RESOLUTION,
    RESPONSE,
    Problem,
    Run,
    Singles,
    State,
    condition,
    empty_slot_prior,
    extend_prior,
    prune,
    run_chains,
    slot_weights,
    start,
)

# The chains move in step, which shares numpy's overhead among them.
CHAINS = 16
# In a round of at least this many sweeps they form two batches, which joblib can run side by side.
LONG = 64
# The sweeps of each round. Only the last round counts, and the others are its warm-up.
WARM_UP, ROUNDS = (4, 8), (32, 80, 200)
# The chains stop when no probability has a larger Monte Carlo error than this.
STABLE = 0.04
# A column that the chains lack calls for another round if it is this probable.
MISSED = 0.05
# The shortlist has between so many columns, and within that all that are this probable.
LEAST, MOST, PROBABLE = 128, 1024, 5e-3
# The screening averages over the states of this many chains.
SCREENED_CHAINS = 4
# Cells of X that are rotated at a time. The screening's blocks are an eighth of that.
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
    """Sample the posterior of `qiv.discovery.model`. The `fixed` columns are not candidates.

    `ratio` is the variance ratio t, if it is known. `report` is told when each round begins.
    """
    no_columns = np.empty(0, np.intp)
    fixed = no_columns if fixed is None else fixed
    candidates = candidates or Candidates(sample.X, sample.X[:, :0], sample.variables)
    log_prior, variables = candidates.log_prior(fixed)
    unit = np.abs(sample.y).max()
    if not variables or not unit:
        return _empty_posterior(len(log_prior))
    model = build_model(sample, fixed, variables, ratio)
    observed = sample.y / unit
    if np.sum(model.rotate_response(observed) ** 2) <= ALIASED**2 * (observed @ observed):
        return _empty_posterior(len(log_prior))
    rotated = _rotate_all(model, candidates)

    def guard(slots: Positions, ratio: int, slab: int) -> tuple[noise.Pilot, Floats]:
        """Fit the pilot at one chain's state, and winsorise the response by it."""
        members = model.rotate(candidates.take(np.sort(slots[slots != EMPTY])))
        pilot = noise.fit_pilot(model, members, ratio, slab)
        return pilot, noise.winsorise(pilot, observed, sample.weights) if winsorise else observed

    _, y = guard(no_columns, ratio=0, slab=0)
    state = start(model, rotated, model.rotate_response(y), log_prior, CHAINS)
    # Large effects of rare columns must not be mistaken for heavy tails, so the pilot is at first
    # an odd chain, which holds them.
    best = 1
    pilot, y = guard(state.slots[best], state.ratio[best], state.slab[best])
    probabilities = _screen(model, rotated, model.rotate_response(y), log_prior, state, best)
    screening_scores = probabilities
    working = no_columns
    for number, sweeps in enumerate(WARM_UP + ROUNDS):
        report(f"round {number + 1}, of {sweeps} sweeps")
        is_warm_up = number < len(WARM_UP)

        # A column keeps half of its earlier score, since the chains may return to it.
        screening_scores = np.maximum(probabilities, screening_scores / 2)
        shortlist = _shortlist(screening_scores, log_prior, state)
        if not np.array_equal(shortlist, working):
            working = shortlist
            columns = model.rotate(candidates.take(working))
        penalties, inflation = noise.robust_penalties(pilot, sample, y, columns)
        response = model.rotate_response(y)
        problem = Problem(
            model,
            columns=np.vstack([columns, np.zeros(len(response)), response]),
            log_prior=log_prior[working] - penalties,
            dense=int(np.count_nonzero(working < sample.X.shape[1])),
        )
        metropolis_steps = 2 if is_warm_up else 1
        runs = _run_batches(problem, state, working, sweeps, metropolis_steps, [seed, number])

        state = _join([run.states[-1] for run in runs], working)
        by_chain = np.vstack([run.probabilities for run in runs])
        log_posteriors = np.hstack([run.log_posteriors for run in runs])
        best = log_posteriors[-1].round(6).argmax()
        if is_warm_up:
            pilot, y = guard(state.slots[best], state.ratio[best], state.slab[best])
        state = prune(state, log_posteriors[sweeps // 2 :].mean(axis=0), by_chain)

        probabilities = _screen(model, rotated, response, log_prior, state, best)
        missed = np.delete(probabilities, working).max(initial=0)
        probabilities[working] = np.minimum(by_chain.mean(axis=0), 1)
        error = by_chain.std(axis=0, ddof=1).max() / np.sqrt(CHAINS)
        if not is_warm_up and error < STABLE and missed < MISSED:
            break

    draws = _join([state for run in runs for state in run.states], working)
    is_empty = draws.slots == EMPTY
    effects = _stack([effects for run in runs for effects in run.effects], fill=0)
    means = _stack([means for run in runs for means in run.means], fill=0)
    variance_ratios = np.ones(len(log_prior))
    variance_ratios[working] = inflation
    return Posterior(
        supports=np.where(is_empty, -1, draws.slots),
        effects=np.where(is_empty, 0, unit * effects),
        means=unit * means,
        probabilities=probabilities,
        variance_ratios=variance_ratios,
        error=float(max(error, missed) if missed >= MISSED else error),
        winsorised=int(np.count_nonzero(y != observed)),
        ratio=float(model.ratios[draws.ratio].mean()),
    )


def _empty_posterior(m: int) -> Posterior:
    """The posterior where there is no candidate, or nothing to explain."""
    return Posterior(
        supports=np.full((1, 1), -1),
        effects=np.zeros((1, 1)),
        means=np.zeros((1, 1)),
        probabilities=np.zeros(m),
        variance_ratios=np.ones(m),
        error=0,
        winsorised=0,
        ratio=0,
    )


def _run_batches(
    problem: Problem,
    state: State,
    working: Positions,
    sweeps: int,
    metropolis_steps: int,
    seed: list[int],
) -> list[Run]:
    """Run the chains, with their columns as positions in `working`."""
    slots = np.where(state.slots == EMPTY, EMPTY, np.searchsorted(working, state.slots))
    state = replace(state, slots=slots)
    batches = np.split(np.arange(CHAINS), 2 if sweeps >= LONG else 1)
    return Parallel()(
        delayed(run_chains)(problem, state.take(batch), sweeps, metropolis_steps, [*seed, number])
        for number, batch in enumerate(batches)
    )


def _join(states: list[State], working: Positions) -> State:
    """Stack states, with their columns as positions among all the candidates again."""
    slots = _stack([state.slots for state in states], fill=EMPTY)
    is_filled = slots != EMPTY
    slots[is_filled] = working[slots[is_filled]]
    return State(
        slots,
        ratio=np.concatenate([state.ratio for state in states]),
        slab=np.concatenate([state.slab for state in states]),
    )


def _stack(parts: list[np.ndarray], fill: int) -> np.ndarray:
    """Stack matrices of one height, with the narrower ones padded on the right."""
    width = max(part.shape[1] for part in parts)
    stacked = np.full((len(parts), len(parts[0]), width), fill, parts[0].dtype)
    for target, part in zip(stacked, parts, strict=True):
        target[:, : part.shape[1]] = part
    return stacked.reshape(-1, width)


def _rotate_all(model: Model, candidates: Candidates) -> Singles:
    """`Model.rotate` for all the candidates, in single precision, which can rank them."""
    basis = model.basis.astype(np.float32)
    rotated = np.zeros((len(candidates.variables), basis.shape[1] + 1), np.float32)
    step = max(BLOCK_CELLS // len(basis), 512)
    done = 0
    for X in (candidates.X, candidates.extra):
        for first in range(0, X.shape[1], step):
            block = X[:, first : first + step].astype(np.float32).T
            np.matmul(block, basis, out=rotated[done : done + len(block), :-1])
            done += len(block)
    return rotated


def _screen(
    model: Model, rotated: Singles, y: Floats, log_prior: Floats, state: State, best: int
) -> Floats:
    """Return each column's probability of filling a slot, averaged over a few chains.

    They all get the t and g of the chain `best`.
    """
    if len(rotated) <= LEAST:
        return np.zeros(len(rotated))
    chains = np.unique(state.slots[[best, *range(SCREENED_CHAINS - 1)]], axis=0)
    members = np.unique(chains[chains != EMPTY])
    g = np.array([model.slab_variance(state.ratio[best], state.slab[best])])
    precisions = model.precisions(state.ratio[best])
    member_rows, diagonal, response = _gram_parts(rotated, y, members, precisions)

    width = chains.shape[1] + 1
    log_prior = extend_prior(log_prior)
    log_empty_prior = empty_slot_prior(model, width)
    total = np.zeros(len(log_prior))
    for chain in chains:
        # The empty slots are all alike, so one stands for them.
        held = chain[chain != EMPTY]
        slots = np.append(held, EMPTY)
        multiplicity = np.append(np.ones(len(held)), width - len(held))
        rows = np.vstack([member_rows[np.searchsorted(members, held)], np.zeros(len(total))])
        inverse, s, q = condition(rows[None], diagonal, response, slots[None], g)
        rss = np.maximum(q[:, RESPONSE:], RESOLUTION * response[RESPONSE])
        variance = rss * model.temperature / model.dof

        # Row i below is the state with slot i emptied.
        products = inverse[0] @ rows
        scaled = products / inverse[0].diagonal()[:, None]
        s = np.maximum(s + scaled * products, 1 / g + RESOLUTION * diagonal)
        q = q + scaled * products[:, RESPONSE:]
        others = np.where(np.eye(len(slots), dtype=bool), EMPTY, slots)
        weights = slot_weights(s, q, variance, log_prior, others, log_empty_prior)
        total += (multiplicity / weights.sum(axis=1)) @ weights
    return np.minimum(total[: len(rotated)] / len(chains), 1)


def _gram_parts(
    rotated: Singles, y: Floats, members: Positions, precisions: Floats
) -> tuple[Floats, Floats, Floats]:
    """Of `Problem.gram` for all columns: the members' rows, the diagonal and the response's row."""
    m = len(rotated)
    weights = precisions.astype(np.float32)
    weighted = np.vstack([rotated[members], y.astype(np.float32)]) * weights
    rows = np.zeros((len(weighted), m + 2))
    diagonal = np.zeros(m + 2)
    step = max(BLOCK_CELLS // 8 // len(weights), 1)
    for first in range(0, m, step):
        part = slice(first, min(first + step, m))
        block = rotated[part]
        rows[:, part] = (block @ weighted.T).T
        diagonal[part] = (block * block) @ weights
    member_rows, response = rows[:-1], rows[-1]
    member_rows[:, RESPONSE] = response[members]
    # The margins cover the rounding of single precision.
    response[RESPONSE] = (1 + RESOLUTION) * (y * y) @ precisions
    member_rows[range(len(members)), members] *= 1 + RESOLUTION
    return member_rows, diagonal, response


def _shortlist(screening_scores: Floats, log_prior: Floats, state: State) -> Positions:
    """Return the columns that the chains hold, and the candidates with the highest scores."""
    held = np.unique(state.slots[state.slots != EMPTY])
    count = np.clip(np.count_nonzero(screening_scores > PROBABLE), LEAST, MOST + len(held))
    best = np.argsort(-screening_scores, stable=True)[:count]
    return np.union1d(best[np.isfinite(log_prior[best])], held)
