"""The stability of a circle under the prior, from the energy's expansion to second order around it.

With the non-local term written as −(β/2) ∬ χ K χ, and β from the first-order condition, a radial
ripple of frequency m costs

    e₂(m) = 2π [ λ (m² − 1) / r − β r² ∫ K(2r sin(p/2)) (cos mp − cos p) dp ]

which equals the paper's longer expression.
"""

import math
from dataclasses import dataclass

import numpy as np

from treecrown.contour.prior import ANGLE_STEP, ANGLES, Interaction, Prior
from treecrown.errors import TreecrownError

_FREQUENCIES = np.arange(65)
_REPORTED_FREQUENCIES = 21  # of e₂


@dataclass(frozen=True)
class Stability:
    """What the prior does to a circle of one radius. Lengths are in the unit of that radius.

    Attributes
    ----------
    radius : float
        r₀, as it was given.
    lam : float
        λ, the weight of length.
    alpha : float
        α, the weight of area.
    d : float
        The reach of the interaction.
    epsilon : float
        The width over which it falls.
    beta : float or None
        The weight of the interaction that balances the circle; None if none can.
    stable : bool
        True if the circle is a local minimum of the energy.
    verdict : str
        The same in words, with the reason.
    e0 : float
        The circle's energy.
    e2 : list[float]
        The cost of a ripple of each frequency m, from 0 to 20.
    barrier_radius : float or None
        Circles smaller than this collapse.
    alpha_range : tuple[float, float or None] or None
        The least and greatest α that are stable with the other values. An upper end of None is
        unbounded.
    """

    radius: float
    lam: float
    alpha: float
    d: float
    epsilon: float
    beta: float | None
    stable: bool
    verdict: str
    e0: float
    e2: list[float]
    barrier_radius: float | None
    alpha_range: tuple[float, float | None] | None


def stability(
    radius: float,
    *,
    lam: float = 1.0,
    alpha: float | None = None,
    d: float | None = None,
    epsilon: float | None = None,
) -> Stability:
    """Derive β, and say whether a circle of this radius is a minimum of the gas-of-circles prior.

    Parameters
    ----------
    radius : float
        r₀, in any unit of length.
    lam : float
        λ, the weight of an outline's length.
    alpha : float, optional
        α, the weight of its area. By default it is 0.8 λ / d.
    d : float, optional
        The reach of the interaction, in the unit of ``radius``. By default it equals that.
    epsilon : float, optional
        The width over which the interaction falls, at most ``d``. By default it equals that.

    Returns
    -------
    Stability
        The analysis. An unstable circle is a result, and no error.

    Raises
    ------
    TreecrownError
        If a length or weight is not positive, or ``epsilon`` is larger than ``d``.
    """
    if d is None:
        d = radius
    if epsilon is None:
        epsilon = d
    for name, value in (("radius", radius), ("lambda", lam), ("d", d), ("epsilon", epsilon)):
        if not 1e-6 <= value <= 1e9:
            raise TreecrownError(f"{name} is {value:g}; give a positive number, from 1e-6 to 1e9.")
    if alpha is None:
        alpha = 0.8 * lam / d
    if not 0 <= alpha <= 1e12:
        raise TreecrownError(f"alpha is {alpha:g}; give a number from 0 to 1e12.")
    if epsilon > d:
        raise TreecrownError(f"epsilon ({epsilon:g}) is larger than d ({d:g}); make it at most d.")

    prior = Prior.for_radius(radius, lam, alpha, d, epsilon)
    ripple = _ripple(prior.interaction, radius)
    e2 = 2 * np.pi * (lam * (_FREQUENCIES**2 - 1) / radius - prior.beta * ripple)
    stable = bool(prior.beta > 0 and (e2 >= 0).all())
    if prior.beta == 0:
        verdict = (
            "unstable: the circle is too small for the interaction to act, so no β can hold it"
        )
    elif e2[0] < 0:
        verdict = "unstable: the circle is the energy's maximum, on the lower branch of the fold"
    elif not stable:
        verdict = f"unstable: the circle deforms at frequency m = {int(np.argmin(e2))}"
    else:
        verdict = "stable: the circle is a local minimum"
    return Stability(
        radius=radius,
        lam=lam,
        alpha=alpha,
        d=d,
        epsilon=epsilon,
        beta=prior.beta or None,
        stable=stable,
        verdict=verdict,
        e0=prior.circle_energy(radius),
        e2=e2[:_REPORTED_FREQUENCIES].tolist(),
        barrier_radius=_barrier(prior) if e2[0] > 0 else radius if prior.beta else None,
        alpha_range=_alpha_range(prior, ripple) if prior.beta else None,
    )


def describe_alpha_range(result: Stability) -> str:
    """Return the stable range of α, in words."""
    if result.alpha_range is None:
        return "none"
    low, high = result.alpha_range
    if high is None:
        return f"{low:.4g} and above"
    return f"{low:.4g} to {high:.4g}"


def _ripple(interaction: Interaction, radius: float) -> np.ndarray:
    k = interaction.kernel(2 * radius * np.sin(ANGLES / 2))
    waves = np.cos(np.outer(_FREQUENCIES, ANGLES)) - np.cos(ANGLES)
    return radius**2 * ANGLE_STEP * (waves * k).sum(axis=1)


def _alpha_range(prior: Prior, ripple: np.ndarray) -> tuple[float, float | None] | None:
    """Return the range of α in which the circle is stable, or None.

    Each e₂(m) is linear in α, so each frequency bounds it on one side.
    """
    r = prior.radius
    lam = prior.length
    per_force = ripple / prior.interaction.g10(r)
    low = 0.0
    high = math.inf
    for at_zero, slope in zip(
        lam * ((_FREQUENCIES**2 - 1) / r - per_force), -r * per_force, strict=True
    ):
        if slope > 0:
            low = max(low, float(-at_zero / slope))
        elif slope < 0:
            high = min(high, float(-at_zero / slope))
    if low > high:
        return None
    return (low, None if math.isinf(high) else high)


def _barrier(prior: Prior) -> float:
    """Return the largest radius below the minimum at which a circle is pushed inwards."""

    def shrinks(r: float) -> bool:
        return prior.length + prior.area * r > prior.beta * prior.interaction.g10(r)

    step = prior.radius / 200
    low = next((k * step for k in range(199, 0, -1) if shrinks(k * step)), 0.0)
    for _ in range(20):
        step /= 2
        low += step * shrinks(low + step)
    return low
