"""The wild bootstrap of least squares, freed of the bias that unequal variances cause at large p/n.

With M = I − H, the squared residuals have means (M∘M)σ²: each holds a share h of other rows'
variances, so the wild bootstrap's e²/(1 − h) is right only if those equal its own. Solving that
system gives the Hadamard estimator of Cattaneo, Jansson and Newey (2018). A few steps of
σ² ← σ² + (e² − (M∘M)σ²)/(1 − h) come close to it, need no n × n matrix, and are stable where the
system is singular. Some σ² come out negative, so they cannot be drawn from. The replicates stay
those of the wild bootstrap, and each parameter's deviations are scaled to the corrected variance.

The steps add noise. Where a few rows carry a parameter they would take its degrees of freedom to 1,
so it takes none: each row's term is enlarged by its leverage beyond the average, towards HC3.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dhboot.contracts.abilities import Projection, Residuals
from dhboot.contracts.arrays import Floats, column_squares
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.tiles import Tile
from dhboot.inference.corrections import MIN_DF, excess_leverage
from dhboot.schemes.base import Scheme
from dhboot.schemes.responses.wild import Wild

#: Each step removes a share 1 − h of the bias that is left, and adds noise.
MAX_STEPS = 8
#: Changes in a variance that are not worth a first step, or one more.
_SLIGHT, _SETTLED = 0.05, 0.02
#: The estimate is noisy and may be negative. It is held to this share of the wild variance.
_MIN_RATIO = 1 / 3
#: Steps after the first hold a variance for each row.
_MAX_HELD = 2**23
#: A parameter takes no steps if they would raise its t quantile by more than this.
_MAX_WIDENING = 1.25


@dataclass(frozen=True)
class HadamardWild(Scheme):
    name = "hadamard-wild"
    needs = (Projection,)
    takes_groups = False
    passes = 6

    def prepare(self, data: Passes, fit: Projection, seed: int) -> Draws:
        scale, df = data.solve(correction, fit, label="Variances")
        return replace(Wild().prepare(data, fit, seed), scale=scale, df=df)

    def corrections(self, data: Passes, fit: Projection, adjusted: Floats) -> tuple[Floats, Floats]:
        """`correction` for each column of adjusted residuals, in a task. NaN stands for None."""
        tile, directions = data.load(), fit.loadings.T / np.linalg.norm(fit.loadings, axis=1)
        (shares, h, _), basis = _shares(tile, fit, directions), fit.rows(tile)[0]
        (n, q), h = basis.shape, h[:, None]
        root = (basis[:, :, None] * basis[:, None]).reshape(n, -1) if 2 * q * q < n else None
        squared = (basis @ basis.T) ** 2 if root is None else root
        variances = first = adjusted**2
        wild, going = first.T @ shares, np.ones(first.shape[1], bool)
        enlarged = (first * excess_leverage(h, q / n)).T @ shares
        ratios, scale, df = np.ones_like(wild), np.ones_like(wild), np.full_like(wild, np.nan)
        for steps in range(1, MAX_STEPS + 1):
            mixed = squared @ (variances if root is None else root.T @ variances)
            variances = first + (h * variances - mixed) * ((h > 0) / (1 - h))
            before = ratios
            ratios = np.divide(variances.T @ shares, wild, out=0 * wild + 1, where=wild > 0)
            change = np.abs(ratios - before).max(axis=1)
            going &= (steps > 1) | (change >= _SLIGHT)
            if (done := going & ((change < _SETTLED) | (steps == MAX_STEPS))).any():
                both = _df(data, fit, directions, steps)[0]
                scale[done], df[done] = _settled(ratios[done], wild[done], enlarged[done], *both)
                going &= ~done
            if not going.any():
                break
        return scale, df


def correction(data: Passes, fit: Projection) -> tuple[Floats | float, Floats | None]:
    """The factors on the wild bootstrap's standard errors, and the degrees of freedom."""
    lengths = np.linalg.norm(fit.loadings, axis=1)
    directions, holds = fit.loadings.T / lengths, data.layout.n_rows <= _MAX_HELD

    def variances(meat: Floats) -> Floats:
        return np.einsum("ij,ij->j", meat @ directions, directions)

    meat, known = data.reduce(_step, fit, None, None, False, merge=_merge, label="Variances")
    wild, ratios = variances(meat), np.ones(len(lengths))
    for steps in range(1, MAX_STEPS + 1):
        meat, known = data.reduce(_step, fit, meat, known, holds, merge=_merge, label="Variances")
        before, ratios = ratios, np.divide(variances(meat), wild, out=0 * wild + 1, where=wild > 0)
        change = np.abs(ratios - before).max()
        if steps == 1 and change < _SLIGHT:
            return 1.0, None
        if change < _SETTLED or not holds:
            break
    both, enlarged = _df(data, fit, directions, steps)
    return _settled(ratios, wild, enlarged, *both)


def _settled(
    ratios: Floats, wild: Floats, enlarged: Floats, plain_df: Floats, df: Floats
) -> tuple[Floats, Floats]:
    noisy = special.stdtrit(df, 0.975) > _MAX_WIDENING * special.stdtrit(plain_df, 0.975)
    ratios = np.where(noisy, np.divide(enlarged, wild, out=0 * wild + 1, where=wild > 0), ratios)
    return np.sqrt(np.maximum(ratios, _MIN_RATIO)), np.where(noisy, np.fmax(plain_df, MIN_DF), df)


def _leverage(residuals: Residuals) -> Floats:
    """Zero for a row that fits itself: its variance is the other rows', and takes no steps."""
    return residuals.leverage * (residuals.leverage < 1 - 1e-6)


def _step(
    tile: Tile, fit: Projection, meat: Floats | None, known: Floats | None, hold: bool
) -> tuple[Floats, Floats | None]:
    """Q′diag(σ²)Q and σ² after a step from `known`, whose Q′diag(σ²)Q is `meat`."""
    basis, residuals = fit.rows(tile)
    variances = first = residuals.adjusted**2
    if meat is not None:
        h, variances = _leverage(residuals), first if known is None else known[tile.rows]
        mixed = np.einsum("ij,ij->i", basis @ meat, basis)
        variances = np.where(h > 0, first + (h * variances - mixed) / (1 - h), first)
    return basis.T @ (basis * variances[:, None]), variances if hold else None


def _merge(a: tuple[Floats, Any], b: tuple[Floats, Any]) -> tuple[Floats, Any]:
    return a[0] + b[0], stack(a[1], b[1])


def _df(data: Passes, fit: Projection, directions: Floats, steps: int) -> tuple[Floats, Floats]:
    """Satterthwaite's, for normal errors of one variance, with Hᵢₖ² taken as gᵢgₖ/Σg, g = h(1 − h).

    The estimate is then Σₗ Tₗ·e²/(1 − h), where T₀ is each row's share in the parameter's variance,
    Tₗ₊₁ = h·Tₗ − g·cₗ and cₗ = Σ h·Tₗ/Σg. They are given without the steps and with them,
    and with the variances that are enlarged instead.
    """
    moments, of_g = data.reduce(_moments, fit, directions, steps + 1, label="Variances")
    total, couplings = max(of_g[0], 1e-300), []
    for _ in range(steps + 1):
        couplings.append(moments[1] / total)
        moments = moments[1:] - np.outer(of_g[: len(moments) - 1], couplings[-1])
    args = (fit, directions, couplings[:-1], len(directions) / data.layout.n_rows)
    squares, enlarged = data.reduce(_squares, *args, label="Variances")
    between = total * np.cumsum(couplings, axis=0)[[0, -1]] ** 2
    return np.maximum(1 / (squares + between), 1), enlarged


def _shares(tile: Tile, fit: Projection, directions: Floats) -> tuple[Floats, ...]:
    basis, residuals = fit.rows(tile)
    return (basis @ directions) ** 2, _leverage(residuals), residuals.adjusted


def _moments(tile: Tile, fit: Projection, directions: Floats, most: int) -> tuple[Floats, Floats]:
    shares, h, _ = _shares(tile, fit, directions)
    powers = h ** np.arange(most + 1)[:, None]
    return powers @ shares, powers @ (h * (1 - h))


def _squares(
    tile: Tile, fit: Projection, directions: Floats, couplings: list[Floats], kappa: float
) -> tuple[Floats, Floats]:
    shares, h, errors = _shares(tile, fit, directions)
    term, total = shares, shares.copy()
    for coupling in couplings:
        term = h[:, None] * term - np.outer(h * (1 - h), coupling)
        total += term
    squares = np.stack([column_squares(a) for a in (shares, total)])
    return squares, (errors**2 * excess_leverage(h, kappa)) @ shares
