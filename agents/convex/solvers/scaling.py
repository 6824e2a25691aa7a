"""Units in which a local problem's numbers are alike, whatever units its user chose."""

import numpy as np

from saddlenet.agents.convex.arrays import Array

_BOUND_SHARE = 1e-3  # of slope / width: keeps a nearly flat variable's unit from dwarfing the others'


def variable_units(bend: Array, slope: Array, width: Array, rows: Array) -> Array:
    """Those in which each curvature is one. A variable with none takes its unit from the rows that it is in."""
    bend = bend + _BOUND_SHARE * np.abs(slope) / np.where(width > 0, width, np.inf)
    known = bend > 1e-280
    units = np.where(known, bend, 1.0) ** -0.5
    if known.all() or not len(rows):
        return np.asarray(units)
    lines, entries = np.nonzero(rows)
    sizes = np.abs(rows[lines, entries])
    while not known.all():
        norms = np.bincount(lines, (sizes * units[entries] * known[entries]) ** 2, len(rows))[lines] ** 0.5
        usable = (norms > 0) & ~known[entries]
        if not usable.any():
            if known.any():
                break
            known[entries[:1] if len(entries) else 0] = True
            continue
        counts = np.bincount(entries[usable], minlength=len(units))
        logs = np.bincount(entries[usable], np.log(norms[usable] / sizes[usable]), len(units))
        units = np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), units)
        known |= counts > 0
    return np.asarray(units)


def row_norms(rows: Array, units: Array) -> Array:
    norms = np.sqrt(np.square(rows) @ np.square(units))
    return np.where(norms > 0, norms, 1.0)


def flat_entries(hessian: Array, pivot: float) -> Array:
    """1 where a scaled Hessian needs a ridge: on its empty diagonal entries if the rest is regular, or else on all."""
    curved = hessian.diagonal() > 1e-8
    block = hessian[np.ix_(curved, curved)]
    try:
        regular = bool((np.linalg.cholesky(block).diagonal() ** 2 > pivot * block.diagonal()).all())
    except np.linalg.LinAlgError:
        regular = False
    return np.asarray(1.0 - curved * regular)


def is_large_and_sparse(*matrices: Array) -> bool:
    """From about 150 variables a sparse factorization of a grid's area wins (measured on PGLib's cases)."""
    filled = sum(map(np.count_nonzero, matrices))
    return matrices[0].shape[1] > 150 and filled < 0.15 * sum(matrix.size for matrix in matrices)


def is_long(rows: Array) -> bool:
    """Whether a QP solver would take seconds over these rows. Unlike Clarabel, it cannot be interrupted."""
    return bool(np.count_nonzero(rows) > 100_000)
