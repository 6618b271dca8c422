"""A penalty on moving an obstacle, as a term of a cost for cashocs."""

import cashocs
import fenics as fe
import numpy as np


class ObstacleCentrePenalty(cashocs.Functional):
    """weight/2 |c − c₀|² for the obstacle's barycentre c. cashocs' own term takes the fluid's.

    The fluid and the obstacle together fill the mesh's bounding box.
    """

    def __init__(self, mesh, weight):
        super().__init__()
        self._weight, dx = weight, fe.dx(mesh)
        low, high = mesh.coordinates().min(axis=0), mesh.coordinates().max(axis=0)
        self._box_moments = np.prod(high - low) * np.array([1, *(low + high) / 2])
        integrands = [fe.Constant(1), *fe.SpatialCoordinate(mesh)]
        self._moments = [integrand * dx for integrand in integrands]
        # The penalty's derivatives with respect to the fluid's moments.
        self._slopes = fe.Constant([0] * len(integrands))
        self._linearised = fe.dot(self._slopes, fe.as_vector(integrands)) * dx
        self._first_centre = self._volume_and_centre()[1]

    def _volume_and_centre(self):
        obstacle = self._box_moments - [fe.assemble(moment) for moment in self._moments]
        return obstacle[0], obstacle[1:] / obstacle[0]

    def evaluate(self):
        return self._weight / 2 * np.sum((self._volume_and_centre()[1] - self._first_centre) ** 2)

    def update(self):
        volume, centre = self._volume_and_centre()
        pull = self._weight * (centre - self._first_centre) / volume
        self._slopes.assign(fe.Constant((pull @ centre, *-pull)))

    def derivative(self, argument, direction):
        return fe.derivative(self._linearised, argument, direction)

    def coefficients(self):
        return self._linearised.coefficients()

    def scale(self, scaling_factor):
        self._weight *= scaling_factor
