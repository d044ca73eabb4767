"""The prior of a control file's adjustable parameters, in decades for those on a log scale."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from vrpopt.simulator.formats.pest.control import Control
from vrpopt.simulator.formats.pest.lines import Line, read_lines
from vrpopt.simulator.formats.pest.matrices import Matrix, diagonal, read_matrix
from vrpopt.simulator.study.pest.model import existing
from vrpopt.simulator.study.pest.observations import regularizes
from vrpopt.simulator.study.pest.options import COVARIANCES, ENSEMBLES, is_regularized
from vrpopt.simulator.vectors import Array

SIGMA_RANGE = 4.0  # So many standard deviations lie between the bounds, as in PEST++.
MOST_ENTRIES = 25_000_000  # of an ensemble or the blocks of a covariance, which the checkpoint holds too
_UNDETERMINED = 1e-10  # An eigenvalue so far below the largest is rounding.


@dataclass(frozen=True)
class Belief:
    """Either a `mean` and a sparse `covariance`, or the `members` of an ensemble, in their own units."""

    origin: str
    mean: Array | None = None
    covariance: Any = None
    members: Array | None = None
    files: list[Path] = field(default_factory=list)  # that it was read from

    @property
    def digest(self) -> str:
        """Single precision hides how a machine has rounded the numbers."""
        parts: list[Any] = [self.mean, self.covariance.data] if self.members is None else [self.members]
        return hashlib.sha256(np.concatenate(parts, axis=None).astype("<f4").tobytes()).hexdigest()[:10]

    def as_option(self, control: Control, factor: float) -> Any:
        """The optimizer's `prior`, which has the fixed parameters too. `factor` multiplies its weights."""
        untied = [each for each in control.parameters.values() if not each.parent]
        free = np.flatnonzero([each.is_adjustable for each in untied])
        starts = np.array([each.start for each in untied])
        if self.members is not None:
            members = np.tile(starts, (len(self.members), 1))
            members[:, free] = self.members
            return {"ensemble": members}
        starts[free] = self.mean
        mean = np.power(10, starts, out=starts, where=[each.transform == "log" for each in untied])
        return mean, _placed(self.covariance / factor**2, free, len(untied))


def transformed(control: Control, values: Array) -> Array:
    """Along the last axis stand the adjustable parameters."""
    is_log = [each.transform == "log" for each in control.adjustable]
    return np.log10(values, out=np.array(values, dtype=float), where=is_log)


def read_prior(control: Control) -> Belief | None:
    parameters, count = control.adjustable, control.number("par_sigma_range", SIGMA_RANGE)
    if count < 0:
        raise control.settings["par_sigma_range"].error("par_sigma_range must not be negative")
    start, lower, upper = transformed(control, np.array([(p.start, p.lower, p.upper) for p in parameters]).T)
    ranges = (upper - lower) / (count or SIGMA_RANGE)
    deviations = np.array([each.deviation or own for each, own in zip(parameters, ranges, strict=True)])
    if is_regularized(control):
        return _of_regularization(control, start, deviations)
    for line in filter(None, map(control.settings.get, COVARIANCES)):
        return _of_covariance(control, line, start, deviations)
    for line in filter(None, map(control.settings.get, ENSEMBLES)):
        return _of_ensemble(control, line)
    origin = f"bounds that are {count:g} standard deviations apart"
    origin = f"the column standard_deviation, or else {origin}" if (deviations != ranges).any() else origin
    return Belief(origin, start, diagonal(deviations**2)) if count else None


def _placed(block: Any, places: Sequence[int] | NDArray[np.intp], size: int) -> Any:
    """A square matrix that has `block` in these rows and columns."""
    block, at = sparse.coo_array(block), np.asarray(places, dtype=np.intp)
    return sparse.csr_array((block.data, (at[block.row], at[block.col])), shape=(size, size))


def _coupled_sets(matrix: Any, line: Line) -> list[NDArray[np.intp]]:
    """The places of each set of parameters that `matrix` couples."""
    _, labels = connected_components(matrix != 0, directed=False)
    sizes = np.bincount(labels)
    if np.square(sizes).sum() > MOST_ENTRIES:
        raise line.error(
            f"this couples up to {sizes.max():,} parameters with each other. The limit is one set of "
            f"{math.isqrt(MOST_ENTRIES):,}, or several whose matrices have as many entries. Give an ensemble."
        )
    return [
        places for places in np.split(np.argsort(labels, kind="stable"), sizes.cumsum()) if len(places) > 1
    ]


def _of_regularization(control: Control, start: Array, deviations: Array) -> Belief:
    """The equations' sum of squares as a normal prior. Where they leave a move free, the bounds' applies."""
    mode, columns = control.settings["pestmode"], {each.name: i for i, each in enumerate(control.adjustable)}
    equations = [each for each in control.equations.values() if regularizes(control, each)]
    misses, entries = np.array([each.weight * each.value for each in equations]), []
    for row, each in enumerate(equations):
        for term in each.terms:
            misses[row] -= each.weight * term.at(control.parameters[term.parameter].start)
            if (column := columns.get(term.parameter)) is not None:
                entries.append((each.weight * term.factor * deviations[column], row, column))
    if not entries:
        raise mode.error(
            "regularization needs prior information on adjustable parameters, in a group regul..."
        )
    slopes, *places = zip(*entries, strict=True)
    matrix = sparse.csr_array((slopes, tuple(places)), shape=(len(equations), len(start)))
    normal = sparse.csr_array(matrix.T @ matrix)
    variances, blocks = 1 / np.where(normal.diagonal() > 0, normal.diagonal(), 1.0), []
    for own in (sets := _coupled_sets(normal, mode)):
        precisions, axes = np.linalg.eigh(normal[own][:, own].toarray())
        precisions[precisions <= _UNDETERMINED * precisions[-1]] = 1.0
        variances[own] = 0
        blocks.append(axes / precisions @ axes.T)
    covariance = diagonal(variances)
    if sets:
        covariance += _placed(sparse.block_diag(blocks), np.concatenate(sets), len(start))
    mean, scales = start + deviations * (covariance @ (matrix.T @ misses)), diagonal(deviations)
    return Belief("the equations of regularization", mean, scales @ covariance @ scales)


def _of_covariance(control: Control, line: Line, start: Array, deviations: Array) -> Belief:
    files = [path := existing(control, line, line.text)]
    blocks = (
        _read_uncertainties(control, path, files) if path.suffix.lower() == ".unc" else [read_matrix(path)]
    )
    columns = {each.name: i for i, each in enumerate(control.adjustable)}
    variances, covariance, covered = deviations**2, sparse.csr_array((len(start),) * 2), set[str]()
    for rows, names, values in blocks:
        if rows != names or covered & set(names) or len(set(names)) < len(names):
            raise line.error(f"{path.name} must name each parameter once, and its rows as its columns")
        covered |= set(names)
        own = [i for i, name in enumerate(names) if name in columns]
        block, places = sparse.csr_array(values)[own][:, own], [columns[names[i]] for i in own]
        for i in np.flatnonzero(block.diagonal() <= 0)[:1]:
            raise line.error(f"in {path.name}, the variance of {names[own[i]]} is not positive")
        variances[places] = 0
        covariance += _placed(block, places, len(start))
    if not (count := len(covered & columns.keys())):
        raise line.error(f"{path.name} names none of the adjustable parameters")
    _coupled_sets(covariance, line)
    rest = f", and the bounds of the {len(columns) - count} parameters that it lacks" * (count < len(columns))
    return Belief(path.name + rest, start, covariance + diagonal(variances), files=files)


def _read_uncertainties(control: Control, path: Path, files: list[Path]) -> Iterator[Matrix]:
    """The blocks of an uncertainty file. The files that they name are added to `files`."""
    lines = (line for line in read_lines(path) if not line.text.lstrip().startswith("#"))
    for opening in lines:
        kind, entries = opening.text.lower().split(), dict[str, Line]()
        if kind not in (["start", "standard_deviation"], ["start", "covariance_matrix"]):
            raise opening.error("a block must be START STANDARD_DEVIATION or START COVARIANCE_MATRIX")
        while (line := next(lines, None)) and (words := line.words)[0].lower() != "end":
            if len(words) != 2 or words[0].lower() in entries:
                raise line.error("this must be a name that is new in its block, and one value")
            entries[words[0].lower()] = line._replace(text=words[1])
        if line is None:
            raise opening.error("this block has no END")
        if kind[1] == "covariance_matrix":
            yield _read_block(control, opening, entries, files)
        else:
            numbers = {name: each.parse(name, each.text) for name, each in entries.items()}
            factor = numbers.pop("std_multiplier", 1.0)
            yield Matrix(
                list(numbers), list(numbers), diagonal(np.square(factor * np.array(list(numbers.values()))))
            )


def _read_block(control: Control, opening: Line, entries: dict[str, Line], files: list[Path]) -> Matrix:
    def file(key: str) -> Path:
        files.append(existing(control, entries[key], str(opening.file.parent / entries[key].text)))
        return files[-1]

    known = ("file", "variance_multiplier", "parameter_list_file", "first_parameter", "last_parameter")
    if entries.keys() - known or "file" not in entries:
        raise opening.error(f"this block needs a file, and may have {', '.join(known[1:])}")
    rows, names, values = read_matrix(file("file"))
    if "parameter_list_file" in entries:
        rows = names = [line.text.strip().lower() for line in read_lines(file("parameter_list_file"))]
    elif ends := [entries[key].text.lower() for key in known[3:] if key in entries]:
        if len(ends) != 2 or not control.parameters.keys() >= set(ends):
            raise opening.error("first_parameter and last_parameter must both name a parameter")
        order = list(control.parameters)
        rows = names = order[order.index(ends[0]) : order.index(ends[1]) + 1]
    if len(names) != values.shape[0]:
        raise opening.error(f"this block names {len(names)} parameters, and its matrix has {values.shape[0]}")
    factor = entries.get("variance_multiplier")
    return Matrix(rows, names, values * (factor.parse("variance_multiplier", factor.text) if factor else 1))


def _of_ensemble(control: Control, line: Line) -> Belief:
    path = existing(control, line, line.text, "Without this option, the prior follows from the bounds.")
    rows, names, values = read_matrix(path)
    if len(rows) * len(names) > MOST_ENTRIES:
        raise line.error(
            f"{path.name} has {len(rows):,} × {len(names):,} entries, and the limit is {MOST_ENTRIES:,}"
        )
    columns = {name: i for i, name in enumerate(names)}
    values = values.toarray() if sparse.issparse(values) else values
    for each in control.adjustable:
        if each.name not in columns:
            raise line.error(f"{path.name} lacks {each.name}")
        own = values[:, columns[each.name]]
        if each.transform == "log" and own.min(initial=1) <= 0:
            raise line.error(f"in {path.name}, {each.name} is not positive, as a log parameter must be")
        if len(rows) < 2 or own.min() == own.max():
            raise line.error(
                f"in {path.name}, {each.name} does not vary. Fix it, or draw other realizations."
            )
    members = values[:, [columns[each.name] for each in control.adjustable]]
    return Belief(f"the {len(rows)} realizations in {path.name}", members=members, files=[path])
