"""Solve many slowly converging fixed-point iterations at once, such as EM for each deletion.

See "Fitting the working model" in docs/methods.md.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Bools, Floats, Ints, iter_slices

type FixedPointMap = Callable[[Floats, Ints], Floats]
"""Maps points (k, size), and the index (k,) of each one's problem, to the next points."""

HISTORY_LENGTH = 6
"""The number of earlier iterations that Anderson's extrapolation uses."""
_MAX_ITERATIONS = 2000
_MAX_NEWTON_ITERATIONS = 32
_MIN_ITERATIONS_TO_REFLECT = 8
_FINITE_DIFFERENCE_STEP = 1e-7
_NEWTON_RIDGE = 1e-4


def find_fixed_points(
    iterate: FixedPointMap,
    is_feasible: Callable[[Floats], Bools],
    start: Floats,
    tolerance: float,
    newton_matrices: Floats | None = None,
    first_iterate: Floats | None = None,
) -> tuple[Floats, bool]:
    """Return the fixed points (batch, size) of `iterate`, and whether all converged.

    Anderson's (1965) extrapolation accelerates the iteration. An extrapolated point that is not
    feasible, or whose residual is much larger, is replaced by the plain iterate.

    Parameters
    ----------
    iterate : callable
    is_feasible : callable
        Maps points (k, size) to flags (k,).
    start : (batch, size)
    tolerance : float
        On the largest absolute change of a coordinate.
    newton_matrices : (n_matrices, size, size), optional
        Preconditioners from `compute_newton_matrices`. Each serves an equal run of the batch.
    first_iterate : (batch, size), optional
        The result of `iterate` at `start`, if it is known.
    """
    solutions, active, point = start.copy(), np.arange(len(start)), start
    # The first axis of these two holds the step, and the point to which it leads.
    previous = np.zeros((2, *start.shape))
    differences = np.zeros((2, len(start), HISTORY_LENGTH, start.shape[1]))
    fallback, last_residual = start, np.full(len(start), np.inf)
    restart = np.zeros(len(start), dtype=bool)
    for iteration in range(_MAX_ITERATIONS):
        plain = iterate(point, active) if iteration or first_iterate is None else first_iterate
        step = plain - point
        residual = np.abs(step).max(axis=1)
        solutions[active], unfinished = plain, residual > tolerance
        if not unfinished.any():
            return solutions, True

        # The preconditioner does not suit a problem that is still active after so many iterations.
        if iteration > _MAX_NEWTON_ITERATIONS:
            newton_matrices = None
        if newton_matrices is not None:
            step = _precondition_steps(step, newton_matrices, active, len(start))
        proposal = point + step
        current = np.array([step, proposal])
        if iteration > 0:
            differences[:, :, (iteration - 1) % HISTORY_LENGTH] = current - previous
            if restart.any():
                differences[:, restart] = 0
            proposal = proposal - _extrapolate_points(differences[:, :, :iteration], step)
        if newton_matrices is not None and iteration > 1:
            # Newton's steps shrink fast. Skip the next if it would be well within the tolerance.
            finished = unfinished & ~restart & (residual**2 < last_residual * tolerance / 4)
            solutions[active[finished]], unfinished = proposal[finished], unfinished & ~finished
            if not unfinished.any():
                return solutions, True
        if not unfinished.all():
            state = active, point, plain, proposal, residual, fallback, last_residual
            active, point, plain, proposal, residual, fallback, last_residual = (
                array[unfinished] for array in state
            )
            differences, current = differences[:, unfinished], current[:, unfinished]

        if iteration >= _MIN_ITERATIONS_TO_REFLECT:
            # Extrapolation is attracted to saddle points too, so reflect a step against EM's own.
            is_backward = np.vecdot(proposal - point, plain - point) < 0
            proposal = np.where(is_backward[:, None], 2 * point - proposal, proposal)
        is_worse = residual > 2 * last_residual
        restart, last_residual = is_worse | ~is_feasible(proposal), residual
        if restart.any():
            safe_point = np.where(is_worse[:, None], fallback, plain)
            proposal = np.where(restart[:, None], safe_point, proposal)
            last_residual = np.where(restart, np.inf, residual)
        point, fallback, previous = proposal, plain, current
    return solutions, False


def compute_newton_matrices(iterate: FixedPointMap, points: Floats, block_size: int) -> Floats:
    """Return (I − Jacobian of `iterate`)⁻¹ at `points` (k, size), as (k, size, size).

    The matrices affect the rate of convergence and not the solution, so finite differences are
    accurate enough. `iterate` gets at most `block_size` points at a time.
    """
    count, size = points.shape
    offsets = _FINITE_DIFFERENCE_STEP * np.eye(size + 1, size)
    perturbed = (points[:, None] + offsets).reshape(-1, size)
    problems = np.arange(count).repeat(size + 1)
    blocks = iter_slices(len(perturbed), block_size)
    images = np.concatenate([iterate(perturbed[rows], problems[rows]) for rows in blocks])
    images = images.reshape(count, size + 1, size)
    jacobians = (images[:, :-1] - images[:, -1:]) / _FINITE_DIFFERENCE_STEP
    # EM leaves an unidentified direction alone, such as the covariance of two disjoint visits.
    return np.linalg.inv((1 + _NEWTON_RIDGE) * np.eye(size) - jacobians)


def _precondition_steps(steps: Floats, matrices: Floats, active: Ints, batch_size: int) -> Floats:
    """Multiply the `steps` of the `active` problems by the Newton matrix of their run."""
    if len(matrices) == 1:
        return steps @ matrices[0]
    padded = np.zeros((batch_size, steps.shape[1]))
    padded[active] = steps
    products = padded.reshape(len(matrices), -1, steps.shape[1]) @ matrices
    return products.reshape(batch_size, -1)[active]


def _extrapolate_points(differences: Floats, step: Floats) -> Floats:
    """Return the combination of point differences whose step differences best cancel `step`.

    `differences` is (2, batch, history, size), of steps and of points. `step` is (batch, size).
    """
    of_steps, of_points = differences
    gram = of_steps @ of_steps.mT
    # Successive steps are nearly parallel and unused rows are zero, so add a small ridge.
    diagonal = np.einsum("bii->bi", gram)
    diagonal += 1e-10 * diagonal + 1e-200
    cross = of_steps @ step[..., None]
    coefficients = cross / gram if gram.shape[1] == 1 else np.linalg.solve(gram, cross)
    return (coefficients.mT @ of_points)[:, 0]
