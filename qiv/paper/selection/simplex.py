"""The parametric simplex method for the Dantzig program, on columns of unit norm.

A basis is a support A and as many tight constraints E. With G = XᵀX and c = Xᵀy,

    primal:  values  b on A,  slack c − G[:, A] b,  equal to sign(u) · bound on E
    dual:    values  u on E,  slack     G[:, E] u,  equal to sign(b) · bound on A

The two sides mirror each other, and the inverse of G[E, A] serves both. Moving the bounds of one
side moves its values along a line, until a value reaches zero or a slack reaches its bound. The
other side then has one degree of freedom, and moves until the same happens there. The two events
make one pivot. Lowering the primal bounds together traces the path in λ.
"""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from qiv.core.linalg import Floats, Positions

# A step may overshoot a bound by this share of it, if that buys a larger pivot (Harris's rule),
OVERSHOOT = 1e-11
# and by these shares of the size of c and of the values, as rounding does anyway.
OFFSET_NOISE, VALUE_NOISE = 1e-13, 1e-15
# Rates below this share of the direction's length are rounding error, as for a duplicate column.
SMALLEST_RATE = 1e-13
# A direction that misses the tight constraints by this share of its length is refined.
DRIFT = 1e-12
# The inverse is updated at each pivot. It is computed afresh when it drifts, after this many,
REFRESH_EVERY = 200
# and when this share of the way is left, since near λ = 0 the knots are that much finer.
REFRESH_BELOW = 1e-4
# Paths take a few pivots for each column in the support; this many means a cycle.
PIVOTS_PER_COLUMN = 200


class Breakdown(ArithmeticError):
    """Rounding or a cycle stopped the simplex method."""


class Gram(Protocol):
    """Anything that gives rows of G."""

    def __getitem__(self, index: Any, /) -> Floats: ...


class Side:
    """The primal or the dual half of a basis. Its slack is `offset + orientation * values @ rows`.

    `room` holds all that must stay non-negative: bound − slack, bound + slack, and |values|.
    `inverse` has a row for each member of this side and a column for each of the other.
    """

    inverse: Floats

    def __init__(
        self, offset: Floats, orientation: int, members: Positions, signs: Floats, gram: Gram
    ) -> None:
        self.offset, self.orientation = offset, orientation
        self.m, self.k = len(offset), len(members)
        self.members, self.signs, self.rows = members, signs, gram[members]
        self.bound = np.zeros(self.m)
        self.room, self.margin = np.zeros((2, 2 * self.m + self.k))
        self._grow()

    def _grow(self) -> None:
        extra = self.k // 4 + 16
        self.members = np.concatenate([self.members, np.zeros(extra, np.intp)])
        self.signs = np.concatenate([self.signs, np.zeros(extra)])
        self.room = np.concatenate([self.room, np.zeros(extra)])
        self.margin = np.concatenate([self.margin, np.full(extra, self.margin[-1])])
        self.rows = np.concatenate([self.rows, np.empty((extra, self.m))])

    def values(self) -> Floats:
        """Return the non-zero part of b or u."""
        return self.signs[: self.k] * self.room[2 * self.m : 2 * self.m + self.k]

    def set_margins(self, bound: Floats) -> None:
        """Set how far a step may overshoot each entry of `room`."""
        noise = OFFSET_NOISE * np.abs(self.offset).max() + VALUE_NOISE * np.abs(self.values()).sum()
        self.margin[:] = noise + 1e-100
        self.margin[: 2 * self.m].reshape(2, -1)[:] += OVERSHOOT * bound

    def put(self, slot: int, member: int, sign: float, size: float, row: Floats) -> None:
        """Replace the member in a slot, or add one if the slot is k."""
        if slot == len(self.members):
            self._grow()
        self.members[slot], self.signs[slot], self.rows[slot] = member, sign, row
        self.room[2 * self.m + slot] = size
        self.k = max(self.k, slot + 1)

    def remove(self, slot: int) -> None:
        """Move the last member into a slot."""
        last = self.k - 1
        size = self.room[2 * self.m + last]
        self.put(slot, self.members[last], self.signs[last], size, self.rows[last])
        self.k = last

    def advance(self, rates: Floats, noise: float, limit: float) -> tuple[int, float]:
        """Step to the first entry of `room` that runs out; return it (or −1) and the step."""
        room = self.room[: len(rates)]
        left, closing = np.maximum(room, 0), rates * (rates > noise)
        urgency = closing / (left + self.margin[: len(rates)])
        event = int(urgency.argmax())
        if urgency[event] > 1 / limit:
            tied = (left * (urgency[event] * (1 - OVERSHOOT)) < closing).nonzero()[0]
            if len(tied) > 1:
                event = int(tied[(rates[tied] >= (1 - 1e-6) * rates[tied].max()).argmax()])
            step = left[event] / rates[event]
        elif limit < np.inf:
            event, step = -1, limit
        else:
            raise Breakdown
        room -= step * rates
        return event, step


class Basis:
    """An optimal basis for given bounds, which stays optimal while the bounds are moved."""

    def __init__(
        self,
        gram: Gram,
        correlations: Floats,
        members: tuple[Positions, Positions],
        signs: tuple[Floats, Floats],
        bounds: tuple[Floats, Floats],
    ) -> None:
        """Start from a basis, loosening each bound that it breaks."""
        self.gram = gram
        self.primal = Side(correlations, -1, members[0], signs[0], gram)
        self.dual = Side(np.zeros_like(correlations), 1, members[1], signs[1], gram)
        self.primal.bound, self.dual.bound = bounds
        self.refresh()

    def refresh(self) -> None:
        """Compute the inverse, values and slacks afresh from the members and the bounds."""
        k, self.stale = self.primal.k, False
        matrix = self.dual.rows[:k, self.primal.members[:k]]
        try:
            self.primal.inverse = np.linalg.inv(matrix).astype(np.float64, copy=False)
        except np.linalg.LinAlgError:
            raise Breakdown from None
        self.dual.inverse = self.primal.inverse.T
        for side, other, forward in (
            (self.primal, self.dual, matrix),
            (self.dual, self.primal, matrix.T),
        ):
            tight = other.members[:k]
            target = side.orientation * (other.signs[:k] * side.bound[tight] - side.offset[tight])
            values = side.inverse @ target
            values += side.inverse @ (target - forward @ values)
            slack = side.offset + (side.orientation * values) @ side.rows[:k]
            loose = np.maximum(side.bound, np.abs(slack))
            loose[tight] = side.bound[tight]
            side.bound = loose
            side.room[: 2 * side.m + k] = np.concatenate(
                [loose - slack, loose + slack, side.signs[:k] * values]
            )

    def move(self, side: Side, target: Floats) -> Iterator[float]:
        """Move one side's bounds to a target. At each knot, yield the share of the way left."""
        other = self.dual if side is self.primal else self.primal
        share, pivots = 1.0, 0
        while ((fall := side.bound - target) > OVERSHOOT * target).any() or fall.min() < 0:
            falls, left = np.concatenate([fall, fall]), 1.0
            side.set_margins(target)
            other.set_margins(other.bound)
            while not self.stale:
                pull = other.signs[: side.k] * fall[other.members[: side.k]]
                direction = side.inverse @ (pull if side.orientation < 0 else -pull)
                rates, noise = self._rates(side, other, direction, falls)
                event, step = side.advance(rates, noise, left)
                if event < 0:
                    side.bound = target
                    yield 0.0
                    return
                if left - step < REFRESH_BELOW:
                    left = REFRESH_BELOW
                    break
                left -= step
                yield share * left
                self._pivot(side, other, event)
                pivots += 1
                self.stale |= pivots % REFRESH_EVERY == 0
            if pivots > PIVOTS_PER_COLUMN * (side.k + 50) or share < 1e-100:
                raise Breakdown
            share, side.bound = share * left, target + left * fall
            self.refresh()
        yield 0.0

    def _rates(
        self, side: Side, other: Side, direction: Floats, push: Floats
    ) -> tuple[Floats, float]:
        """Return how fast `side.room` shrinks along a direction, and the error of those rates.

        `push` is what moves the slacks besides the direction. The direction is meant to cancel it
        on the tight constraints, and is refined in place if it does not.
        """
        k, m = side.k, side.m
        signs = other.signs[:k]
        held = other.members[:k] + m * (signs < 0)
        length = math.sqrt(direction.dot(direction))
        for last_try in (False, True):
            slack = direction @ side.rows[:k]
            halves = (slack, -slack) if side.orientation > 0 else (-slack, slack)
            rates = np.concatenate([*halves, -side.signs[:k] * direction])
            rates[: 2 * m] += push
            miss = rates[held]
            drift = math.sqrt(miss.dot(miss))
            if last_try or drift <= DRIFT * length:
                break
            direction -= side.inverse @ (side.orientation * signs * miss)
            self.stale |= drift > 100 * DRIFT * length
        rates[held] = 0
        return rates, SMALLEST_RATE * length + 100 * drift

    def _pivot(self, side: Side, other: Side, event: int) -> None:
        """Let the other side answer an event, and update the members and the inverse."""
        k, m, inverse = side.k, side.m, side.inverse
        slot = event - 2 * m
        if slot >= 0:
            # A value reached zero, so the other side's constraint on that column is released.
            factor = -other.orientation * side.signs[slot]
            released = side.members[slot] + m * (side.signs[slot] < 0)
            direction, push = factor * inverse[slot], np.zeros(2 * m)
            push[released] = 1
        else:
            # A constraint became tight, so the other side gains a value on that column.
            column, sign = event % m, 1.0 if event < m else -1.0
            row, factor = self.gram[column], -sign
            direction = factor * (row[side.members[:k]] @ inverse)
            push = np.concatenate([row, -row] if other.orientation == sign else [-row, row])
        rates, noise = self._rates(other, side, direction, push)
        answer, step = other.advance(rates, noise, np.inf)
        if slot >= 0:
            other.room[released] += step
        other_slot, weights = answer - 2 * m, factor * direction

        if other_slot >= 0:
            pivot_column = inverse[:, other_slot] / weights[other_slot]
            inverse = inverse - pivot_column[:, None] * weights
            if slot >= 0:
                inverse[slot] = inverse[-1]
                inverse[:, other_slot] = inverse[:, -1]
                inverse = inverse[:-1, :-1]
                side.remove(slot)
                other.remove(other_slot)
            else:
                inverse[:, other_slot] = pivot_column
                other.put(other_slot, column, sign, step, row)
        else:
            entering = answer % m
            entering_row = self.gram[entering]
            entering_column = entering_row[other.members[:k]]
            solved = inverse @ entering_column
            if slot >= 0:
                weights /= weights @ entering_column
                inverse = inverse - solved[:, None] * weights
                inverse[slot] = weights
            else:
                schur = row[entering] - weights @ entering_column
                bordered = np.append(solved, -1)[:, None] * (np.append(weights, -1) / schur)
                bordered[:k, :k] += inverse
                inverse, slot = bordered, k
                other.put(k, column, sign, step, row)
            side.put(slot, entering, 1.0 if answer < m else -1.0, 0.0, entering_row)
        side.inverse, other.inverse = inverse, inverse.T
