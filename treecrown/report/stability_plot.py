"""The three curves of a stability analysis."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from treecrown.contour.prior import Prior
from treecrown.contour.stability import Stability
from treecrown.errors import TreecrownError
from treecrown.util.files import PathLike, replacing


def plot_stability(result: Stability, path: PathLike) -> None:
    """Draw e₀(r), e₂(m), and the fold: the radii that each β balances."""
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise TreecrownError(
            f"{path}: has no known extension. End the name with .png, .svg or .pdf."
        )
    prior = Prior.for_radius(result.radius, result.lam, result.alpha, result.d, result.epsilon)
    figure = Figure((12, 3.6), 90, layout="constrained")
    figure.suptitle(result.verdict)
    energy, ripples, fold = figure.subplots(1, 3)

    radii = np.linspace(0, 2 * result.radius, 200)
    energy.plot(radii, [prior.circle_energy(r) for r in radii])
    energy.plot(result.radius, result.e0, "ko")
    energy.set(xlabel="radius r", ylabel="e₀", title="Energy of a circle")

    shown = result.e2[:11]
    ripples.bar(range(len(shown)), shown, color=["C0" if e >= 0 else "C3" for e in shown])
    ripples.axhline(0, color="black", linewidth=0.6)
    ripples.set(xlabel="frequency m", ylabel="e₂", title="Cost of a ripple")

    radii = np.linspace(0.02, 2.5, 300) * max(result.d, result.radius / 2)
    priors = (
        Prior.for_radius(r, result.lam, result.alpha, result.d, result.epsilon) for r in radii
    )
    betas = np.array([balanced.beta for balanced in priors])
    betas[betas == 0] = np.nan
    turn = int(np.nanargmin(betas))
    fold.plot(betas[turn:], radii[turn:], label="minimum")
    fold.plot(betas[: turn + 1], radii[: turn + 1], "C3--", label="maximum")
    fold.plot(result.beta or np.nan, result.radius, "ko")
    widest = max(2.5 * betas[turn], 1.2 * prior.beta)
    fold.set(xlabel="β", ylabel="radius", title="The fold", xlim=(0, widest))
    fold.legend()
    with replacing(path) as partial:
        figure.savefig(partial)
