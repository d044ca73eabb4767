"""How a flat vector of pieces makes the value and the constraints, and where their kinks are."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise

import numpy as np

from vrpopt.core.formula import Term
from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import Rows


class Terms:
    """`sizes` has the number of pieces of each term, and then of each constraint.

    Each kink is a group of rows, of which the largest counts. A row is a piece times a sign. The groups of
    the hinges come first, and have one row each. A constraint's group makes its violation.
    """

    def __init__(self, terms: tuple[Term, ...], sizes: tuple[int, ...], equalities: tuple[bool, ...]) -> None:
        self.edges: Rows = np.cumsum([0, *sizes])
        parts = [slice(*pair) for pair in pairwise(self.edges.tolist())]
        self.parts, self.constraint_parts = list(zip(terms, parts, strict=False)), parts[len(terms) :]
        places = np.arange(self.edges[-1])
        self.squared, self.hinged, absolute = (
            np.concatenate([places[:0], *(places[part] for term, part in self.parts if term is kind)])
            for kind in (Term.SQUARES, Term.HINGES, Term.ABS)
        )
        pieces, signs = (
            [self.hinged, absolute.repeat(2)],
            [np.ones(len(self.hinged)), np.tile([1, -1], len(absolute))],
        )
        lengths, owners = (
            [1] * len(self.hinged) + [2] * len(absolute),
            [0] * (len(self.hinged) + len(absolute)),
        )
        for part in (part for term, part in self.parts if term is Term.MAX):
            pieces.append(places[part])
            signs.append(np.ones(len(pieces[-1])))
            lengths.append(len(pieces[-1]))
            owners.append(0)
        self.kinked: Rows = np.unique(np.concatenate(pieces[1:]))  # The value has kinks in these pieces.
        self.is_smooth = not len(self.kinked)
        for owner, (part, equality) in enumerate(
            zip(self.constraint_parts, equalities, strict=True), start=1
        ):
            pieces.append(np.append(places[part], part.start))
            signs.append(np.append(np.ones(part.stop - part.start), -1.0 if equality else 0.0))
            lengths.append(len(pieces[-1]))
            owners.append(owner)
        self.row_pieces: Rows = np.concatenate(pieces)
        self.row_signs: Array = np.concatenate(signs)
        self.row_groups: Rows = np.repeat(np.arange(len(lengths)), np.array(lengths, dtype=np.intp))
        self.row_owners: Rows = np.array(owners, dtype=np.intp)[self.row_groups]  # The value is owner 0.
        self.starts: Rows = np.cumsum([0, *lengths], dtype=np.intp)

    def levels(self, pieces: Array) -> Array:
        """The value and the constraints, along the last axis."""
        levels = np.empty((*pieces.shape[:-1], 1 + len(self.constraint_parts)))
        levels[..., 0] = self.parts[0][0].reduce(pieces[..., self.parts[0][1]])
        for term, part in self.parts[1:]:
            levels[..., 0] += term.reduce(pieces[..., part])
        if self.constraint_parts:
            levels[..., 1:] = np.maximum.reduceat(pieces, self.edges[len(self.parts) : -1], axis=-1)
        return levels

    def smooth_pulls(self, pieces: Array) -> Array:
        """The derivative of the sums and the squares by each piece."""
        pulls = np.zeros(len(pieces))
        for term, part in self.parts:
            if term in (Term.SUM, Term.SQUARES):
                pulls[part] = 1 if term is Term.SUM else 2 * pieces[part]
        return pulls

    def pulls(self, pieces: Array) -> Array:
        """A subgradient of the value by the pieces."""
        pulls = self.smooth_pulls(pieces)
        for term, part in self.parts:
            if term is Term.HINGES:
                pulls[part] = 2 * np.maximum(pieces[part], 0)
            elif term is Term.ABS:
                pulls[part] = np.sign(pieces[part])
            elif term is Term.MAX:
                pulls[part.start + pieces[part].argmax()] = 1
        return pulls

    def by_constraint(self, amounts: Array, reduce: np.ufunc) -> Array:
        """Reduces an amount for each piece to one for each constraint."""
        return (
            reduce.reduceat(amounts, self.edges[len(self.parts) : -1])
            if self.constraint_parts
            else amounts[:0]
        )


# A run has one layout, and building it takes longer than a step.
terms_of = lru_cache(maxsize=8)(Terms)
