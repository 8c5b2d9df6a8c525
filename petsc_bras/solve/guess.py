"""The initial guess: the stage of a solve that starts the Krylov method from a combination of earlier solutions."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.errors import BrasError
from ..core.fields import RowFields
from ..native.kernels import Array
from ..native.plugin import EPSILON
from ..precond import costs
from .history import History
from .krylov import Goal, KrylovMethod
from .statistics import NO_GUESS, GuessEffect, GuessStatistics

#: A guess is not used if its residual is this many times the load.
WORST_RESIDUAL = 10
#: Nor if it is this many times as large, beside its load, as the last solution that had no guess. The solutions of a
#: singular system could otherwise grow without bound along the null space.
LARGEST_GROWTH = 100
#: The fields are weighted again once their loads have changed by this factor beside each other.
LARGEST_IMBALANCE = 10


class ReducedMatrix(NamedTuple):
    """What the guess needs to know of a reduced system."""

    #: `add_product(y, r, adjoint=...)` adds the product with y to r.
    add_product: Callable[..., None]
    #: The predicted nanoseconds of that.
    product_cost: float
    is_hermitian: bool
    #: The fields that the matrix does not couple, and the size of its diagonal entries.
    fields: RowFields
    diagonal: Array
    #: Any of PETSc's objects on the same ranks.
    on: PETSc.Object
    #: Whether it could have a null space, along which the solutions could grow.
    may_be_singular: bool = True


class Sequence:
    """The earlier solves with a matrix, or those with its adjoint. It lasts through all the matrix's values."""

    def __init__(self) -> None:
        self.statistics = GuessStatistics()
        self.history: History | None = None
        #: Whether the history's Gram matrix is that of an earlier matrix.
        self.is_outdated = False
        #: Each field's load when the fields were last weighted, and the weight of each row. None for a single field.
        self.field_loads: Array | None = None
        self.weights: Array | None = None
        #: The size of the last solution that had no guess, over that of its load.
        self.growth = 0.0
        #: Buffers for the guess, and for the matrix times the correction to it.
        self.guess = np.zeros(0)
        self.image = np.zeros(0)

    def forget(self) -> None:
        """Free the vectors."""
        self.history = None
        self.field_loads = None
        self.weights = None
        self.guess = np.zeros(0)
        self.image = np.zeros(0)


class HistorySettings(NamedTuple):
    """What an initial guess may draw on."""

    #: The most earlier solutions to keep.
    capacity: int
    #: The earlier solves, by whether they were with the adjoint. They may have been with other values of the matrix.
    sequences: dict[bool, Sequence]


class InitialGuess:
    """Forms the guesses for one matrix. Collective throughout.

    A solve calls `subtract`, then the Krylov method, and then `add`.
    """

    def __init__(self, matrix: ReducedMatrix, settings: HistorySettings) -> None:
        self._matrix = matrix
        self._sequences = settings.sequences
        self._capacity = settings.capacity
        self._size = len(matrix.diagonal)
        cost = costs.guess(self._size, settings.capacity, matrix.product_cost)
        (self._cost,) = costs.on_worst_rank(matrix.on.comm.tompi4py(), cost)
        for sequence in self._sequences.values():
            sequence.is_outdated = True

        #: The sequence that the solve under way belongs to, or None if it is not to be recorded.
        self._sequence: Sequence | None = None
        self._adjoint = False
        #: Whether the latest solve has started from a guess.
        self.is_used = False
        self._digits_wanted = 0.0
        self._digits_gained: float | None = None
        self._load_size = 0.0

    def subtract(self, load: Array, goal: Goal | None, *, adjoint: bool) -> float | None:
        """Replace the load by the residual of a guess, and return its 2-norm. Return None if there is no guess."""
        self._sequence = None
        self.is_used = False
        if goal is None or not self._capacity:
            self._sequences.clear()
            return None
        if adjoint not in self._sequences:
            self._sequences[adjoint] = Sequence()
        sequence = self._sequences[adjoint]

        self._load_size = math.hypot(*goal.loads)
        if not (goal.digits and 0 < self._load_size < math.inf and sequence.statistics.start_solve()):
            return None
        self._sequence = sequence
        self._adjoint = adjoint
        self._digits_wanted = goal.digits
        self._digits_gained = None

        if len(goal.loads) > 1:
            self._weigh_fields(sequence, np.array(goal.loads))
        if sequence.history is None:
            return None
        self._project(sequence, sequence.history, load)

        norms = self._matrix.fields.norms(sequence.image, self._matrix.diagonal, self._matrix.on)
        fractions = [left / given for left, given in zip(norms.over_root.tolist(), goal.loads, strict=True) if given]
        if not sum(fractions) < WORST_RESIDUAL * len(fractions) or self._has_grown(sequence):
            self._digits_gained = 0.0
            sequence.history = None
            return None

        self._digits_gained = -math.log10(max(*fractions, EPSILON))
        self.is_used = True
        np.copyto(load, sequence.image)
        return math.hypot(*norms.plain.tolist())

    def _weigh_fields(self, sequence: Sequence, loads: Array) -> None:
        """Weight each field by its load, so that the guess serves them all alike, whatever their units."""
        if sequence.field_loads is not None:
            changes = (loads / sequence.field_loads)[loads > 0]
            if changes.max() <= LARGEST_IMBALANCE * changes.min():
                return

        sequence.field_loads = np.where(loads > 0, loads, loads.max())
        weights = self._matrix.fields.spread((loads.max() / sequence.field_loads) ** 2)
        sequence.weights = np.append(weights, 0)
        sequence.is_outdated = True

    def _weighted(self, sequence: Sequence, values: Array) -> Array:
        if sequence.weights is None:
            return values
        return sequence.weights * values[: self._size + 1]

    def _times(self, sequence: Sequence, y: Array, *, adjoint: bool) -> Array:
        """Return the weighted product with y, as a new array."""
        product = np.zeros(self._size + 1, y.dtype)
        self._matrix.add_product(y, product, adjoint=adjoint)
        return self._weighted(sequence, product)

    def _project(self, sequence: Sequence, history: History, load: Array) -> None:
        """Set the sequence's guess, and its `image` to the residual of that."""
        if sequence.is_outdated:
            history.renew(functools.partial(self._times, sequence, adjoint=self._adjoint), self._matrix.on)
            sequence.is_outdated = False
        history.project(self._weighted(sequence, load), sequence.guess)

        residual = sequence.image
        residual.fill(0)
        self._matrix.add_product(sequence.guess, residual, adjoint=self._adjoint)
        np.subtract(load, residual, out=residual)

    def _size_of(self, y: Array) -> float:
        return math.hypot(*self._matrix.fields.norms(y, self._matrix.diagonal, self._matrix.on).times_root)

    def _has_grown(self, sequence: Sequence) -> bool:
        """Return whether the guess is far too large."""
        if not self._matrix.may_be_singular:
            return False
        return self._size_of(sequence.guess) > LARGEST_GROWTH * sequence.growth * self._load_size

    def plus(self, correction: Array) -> Array:
        """Return the guess of the solve under way, if it has one, plus a correction."""
        if self._sequence is None or not self.is_used:
            return correction
        return self._sequence.guess[: len(correction)] + correction[: len(self._sequence.guess)]

    def add(self, krylov: KrylovMethod[Any], *, converged: bool) -> Array | None:
        """Return the reduced solution: the guess plus the Krylov method's correction. Remember it if it is good."""
        sequence = self._sequence
        self._sequence = None
        correction = krylov.solution()
        if sequence is None or correction is None:
            return correction

        solution = correction
        if self.is_used:
            solution = sequence.guess
            solution[: self._size] += correction[: self._size]
        if converged and self._count(sequence, krylov):
            try:
                self._remember(sequence, krylov, correction)
            except BrasError as error:
                sequence.statistics.pause(str(error))
                sequence.forget()
        elif converged:
            sequence.forget()
        return solution

    def _count(self, sequence: Sequence, krylov: KrylovMethod[Any]) -> bool:
        """Add this solve's guess to the statistics, and return whether to go on forming guesses."""
        if self._digits_gained is None:
            sequence.statistics.count_first(self._digits_wanted, krylov.last_cost)
            return True
        return sequence.statistics.count(self._digits_gained, self._digits_wanted, krylov.last_cost, self._cost)

    def _remember(self, sequence: Sequence, krylov: KrylovMethod[Any], correction: Array) -> None:
        if sequence.history is None:
            sequence.history = History(self._size, self._capacity, self._matrix.on)
            sequence.guess, sequence.image = sequence.history.new_buffers(2, len(krylov.load))
            sequence.is_outdated = False
            sequence.growth = self._size_of(correction) / self._load_size

        # The image of the correction is what it has taken off the residual.
        residual = krylov.residual() if self.is_used else None
        if residual is None:
            image = self._times(sequence, correction, adjoint=self._adjoint)
        else:
            image = self._weighted(sequence, np.subtract(sequence.image, residual, out=sequence.image))

        adjoint_image = None
        if not self._matrix.is_hermitian:
            adjoint_image = self._times(sequence, correction, adjoint=not self._adjoint)
        sequence.history.add(correction, image, adjoint_image)

    def give_up(self, *, adjoint: bool) -> None:
        """Stop forming guesses for a while, because a solve has failed after one."""
        sequence = self._sequences[adjoint]
        sequence.statistics.pause("a solve has failed with it")
        sequence.forget()

    @property
    def effect(self) -> GuessEffect:
        """What the selector needs to know of the latest solve's guess."""
        sequence = self._sequences.get(self._adjoint)
        if sequence is None or sequence.history is None:
            return NO_GUESS
        return GuessEffect(
            self._cost + costs.MACHINE.history_overhead,
            sequence.statistics.is_improving,
            sequence.statistics.learning_cost,
        )

    def describe(self) -> str:
        """Return the view's line on the guess."""
        if not self._capacity:
            return "initial guess: no history is wanted"
        sequence = self._sequences.get(False) or self._sequences.get(True)
        if sequence is None:
            return "initial guess: none is formed for a factor, a fixed number of iterations or a KSPGuess"
        statistics = sequence.statistics
        if statistics.why_paused:
            return f"initial guess: paused, as {statistics.why_paused}"
        if sequence.history is None or not statistics.guesses:
            return "initial guess: no earlier solution has been used yet"
        return f"initial guess: gains {statistics.digits:.1f} digits, from {sequence.history.count} earlier solutions"
