"""A perfect gas in the conserved variables U = (ρ, ρu, ρE), and its fluxes, in UFL."""

import ufl
from ufl.classes import Expr


def joined(mass: Expr | float, momentum: Expr, energy: Expr | float) -> Expr:
    """One vector from its three parts, or one matrix from its three groups of rows."""
    return ufl.as_tensor([mass, *(momentum[i] for i in range(momentum.ufl_shape[0])), energy])


def parts(values: Expr) -> tuple[Expr, Expr, Expr]:
    last = values.ufl_shape[0] - 1
    return values[0], ufl.as_vector([values[i] for i in range(1, last)]), values[last]


class Gas:
    """The state U. Products with the flux Jacobians Aᵢ are written out, which compiles faster."""

    def __init__(self, conserved: Expr, gamma: Expr) -> None:
        self.conserved, self.gamma = conserved, gamma
        self.density, self.momentum, self.energy = parts(conserved)
        self.velocity = self.momentum / self.density
        self.kinetic = ufl.dot(self.velocity, self.velocity) / 2
        self.pressure = (gamma - 1) * (self.energy - self.density * self.kinetic)
        self.sound_squared = gamma * self.pressure / self.density
        self.sound = ufl.sqrt(self.sound_squared)
        # What the flow carries along: (ρ, ρu, ρH).
        self.carried = joined(self.density, self.momentum, self.energy + self.pressure)

    @classmethod
    def of(cls, density: Expr | float, velocity: Expr, pressure: Expr, gamma: Expr) -> "Gas":
        energy = pressure / (gamma - 1) + density * ufl.dot(velocity, velocity) / 2
        return cls(joined(density, density * velocity, energy), gamma)

    def flux(self, direction: Expr, speed: Expr | None = None) -> Expr:
        """F·n, or with the flow through the face at `speed` in place of u·n."""
        speed = ufl.dot(self.velocity, direction) if speed is None else speed
        return speed * self.carried + joined(0, self.pressure * direction, 0)

    def changes(self, change: Expr) -> tuple[Expr, Expr, Expr]:
        """The changes in u, p and (ρ, ρu, ρH) for a small change in U."""
        mass, momentum, energy = parts(change)
        velocity = (momentum - mass * self.velocity) / self.density
        pressure = (self.gamma - 1) * (
            energy - ufl.dot(self.velocity, momentum) + self.kinetic * mass
        )
        return velocity, pressure, joined(mass, momentum, energy + pressure)

    def flux_change(self, change: Expr, axis: int) -> Expr:
        """Aᵢ times `change`."""
        velocity, pressure, carried = self.changes(change)
        push = ufl.as_vector([pressure * (k == axis + 1) for k in range(len(change))])
        return self.velocity[axis] * carried + velocity[axis] * self.carried + push

    def entering(self, change: Expr, normal: Expr) -> Expr:
        """A⁻ times `change`: the flux of the waves that run against `normal`."""
        velocity, pressure, _ = self.changes(change)
        speed, sound = ufl.dot(self.velocity, normal), self.sound
        along = _negative_part(speed)
        result = along * change
        for sign in (-1, 1):
            strength = (pressure / sound + sign * self.density * ufl.dot(velocity, normal)) / sound
            wave = self.carried / self.density + sign * sound * joined(0, normal, speed)
            result += (_negative_part(speed + sign * sound) - along) * strength / 2 * wave
        return result


def _negative_part(speed: Expr) -> Expr:
    """min(speed, 0), rounded off so that Newton's method and the gradient see no kink."""
    return (speed - ufl.sqrt(speed**2 + 0.05**2)) / 2
