"""Conjugate gradients for many systems at once, each near the identity."""

from collections.abc import Callable

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask


def conjugate_gradients(
    multiply: Callable[[Ints, Floats], Floats], sides: Floats, tolerance: Floats, most: int
) -> tuple[Floats, Mask]:
    """The solutions, and which of them converged within `most` products.

    `sides` has shape (systems, right-hand sides, q). `multiply(active, v)` applies the matrices of
    the systems `active`, in one pass over the data. `tolerance`, of shape (systems, right-hand
    sides), bounds the length of the error.
    """

    def dot(a: Floats, b: Floats) -> Floats:
        return np.einsum("ijk,ijk->ij", a, b)[..., None]

    solutions, converged = np.zeros_like(sides), np.zeros(len(sides), bool)
    active, residual, direction = np.arange(len(sides)), sides.copy(), sides.copy()
    squares, tiny = dot(sides, sides), np.finfo(np.float64).tiny
    for _ in range(most):
        product = multiply(active, direction)
        curvature = dot(direction, product)
        step = np.divide(squares, curvature, out=np.zeros_like(squares), where=curvature > tiny)
        solutions[active] += step * direction
        residual -= step * product
        before, squares = squares, dot(residual, residual)
        shrinkage = squares / np.maximum(before, tiny)
        direction = residual + shrinkage * direction
        # Where the residual falls fast the matrix is near the identity. The residual is then a
        # last step that needs no pass, and it leaves an error smaller by about the same factor.
        fast = shrinkage < 0.01
        error = np.sqrt(squares) * np.where(fast, 2 * np.sqrt(shrinkage), 10 * np.maximum(step, 1))
        done = (error[..., 0] <= tolerance[active]).all(axis=1)
        solutions[active[done]] += (residual * fast)[done]
        converged[active[done]] = True
        active, residual = active[~done], residual[~done]
        direction, squares = direction[~done], squares[~done]
        if not len(active):
            break
    return solutions, converged
