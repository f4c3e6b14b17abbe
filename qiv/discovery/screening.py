"""Weigh every column against a few states, so that the chains can leave out the hopeless ones."""

import numpy as np
from numpy.typing import NDArray

from qiv.common.arrays import Floats, Positions
from qiv.discovery.chains import EMPTY, RESPONSE, State, condition, empty_weights, slot_weights
from qiv.discovery.model import Model

# The chains work on at least this many columns, and on more if they are this probable.
LEAST, MOST, PROBABLE = 128, 1024, 5e-3
STATES = 4
BLOCK_CELLS = 2**20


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
    for start in range(0, m, step):
        block, part = rotated[start : start + step], slice(start, min(start + step, m))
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
