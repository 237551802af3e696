"""The gas-of-circles prior (Horváth, Jermyn, Kato and Zerubia, 2006).

E(R) = λ·length + α·area − (β/2) ∬ τ·τ' Φ(|γ − γ'|)
"""

from dataclasses import dataclass

import numpy as np

# Midpoint rule over half a circle; the integrands are even.
_SAMPLES = 1024
ANGLES = (np.arange(_SAMPLES) + 0.5) * np.pi / _SAMPLES
ANGLE_STEP = 2 * np.pi / _SAMPLES


@dataclass(frozen=True)
class Interaction:
    """Φ: 1 up to ``d − epsilon``, falling smoothly to 0 at ``d + epsilon``."""

    d: float
    epsilon: float

    def _phase(self, z: np.ndarray) -> np.ndarray:
        return np.clip((z - self.d) / self.epsilon, -1, 1)

    def value(self, z: np.ndarray) -> np.ndarray:
        u = self._phase(z)
        return (1 - u - np.sin(np.pi * u) / np.pi) / 2

    def slope(self, z: np.ndarray) -> np.ndarray:
        return -(1 + np.cos(np.pi * self._phase(z))) / (2 * self.epsilon)

    def kernel(self, z: np.ndarray) -> np.ndarray:
        """Return K = −∇²Φ, whose convolution with a region's indicator is the non-local force."""
        second = np.pi * np.sin(np.pi * self._phase(z)) / (2 * self.epsilon**2)
        return -(second + self.slope(z) / np.maximum(z, 1e-9))

    def pixel_kernel(self) -> np.ndarray:
        """Return K on the pixel grid.

        It sums to zero, so the inside of a wide region exerts no force.
        """
        reach = int(np.ceil(self.d + self.epsilon))
        y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
        k = self.kernel(np.hypot(x, y))
        size = np.abs(k)
        return (k - size * k.sum() / max(size.sum(), 1e-12)).astype(np.float32)

    def g10(self, radius: float) -> float:
        """Return the paper's G₁₀: ``radius`` times the non-local force on a circle, for β = 1."""
        half = np.sin(ANGLES / 2)
        return float(-(radius**2) * np.sum(half * self.slope(2 * radius * half)) * ANGLE_STEP)


@dataclass(frozen=True)
class Prior:
    """The weights of the geometric energy, with lengths in any one unit."""

    length: float
    area: float
    beta: float
    radius: float
    interaction: Interaction

    @classmethod
    def for_radius(
        cls, radius: float, length: float, area: float, d: float, epsilon: float
    ) -> "Prior":
        """Return the prior whose β makes a circle of ``radius`` an extremum; β = 0 if none can."""
        interaction = Interaction(d, epsilon)
        g10 = interaction.g10(radius)
        if g10 > 1e-12 * radius:
            beta = (length + area * radius) / g10
        else:
            beta = 0.0
        return cls(length, area, beta, radius, interaction)

    def circle_energy(self, radius: float) -> float:
        """Return e₀, the energy of a circle."""
        overlap = np.cos(ANGLES) * self.interaction.value(2 * radius * np.sin(ANGLES / 2))
        g00 = radius**2 * overlap.sum() * ANGLE_STEP
        return float(np.pi * (2 * self.length * radius + self.area * radius**2 - self.beta * g00))

    def time_step(self) -> float:
        """Return the longest explicit step, on a pixel grid, that the prior and unit evidence
        allow.
        """
        stiffness = 3.5 * self.length + 4 * self.beta / self.interaction.epsilon
        return min(0.6, 1 / max(stiffness, 1e-9))
