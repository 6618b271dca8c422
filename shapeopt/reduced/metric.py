"""The metrics on design vectors: the preconditioner's, and that in which convergence is judged."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from shapeopt.arrays import Floats
from shapeopt.design.shape import Shape
from shapeopt.design.spaces import DescribedMetric, DesignSpace, VertexSpace
from shapeopt.geometry.cavities import Cavities
from shapeopt.optimizers.objective import Metric, Point
from shapeopt.preconditioners.base import Preconditioner
from shapeopt.preconditioners.multilevel import MultilevelOperator
from shapeopt.reduced.steps import StepHistory


class DesignMetric:
    """Sliding vertices along the boundary changes the discrete cost a little, and only by spoiling
    the mesh. So convergence is judged by the gradient's normal part.

    Attributes:
        base: The design at which the operators are built.
        can_slide: Whether design vectors have a part along the boundary.
        normal_only: Whether the optimiser sees the normal part alone.
    """

    def __init__(
        self, space: DesignSpace, preconditioner: Preconditioner, steps: StepHistory
    ) -> None:
        self._space, self._steps = space, steps
        self.preconditioner, self.base = preconditioner, space.start
        self.can_slide = isinstance(space.control, Shape) and isinstance(space, VertexSpace)
        self.normal_only = False

    def use(self, preconditioner: Preconditioner) -> None:
        self.preconditioner = preconditioner
        self.rebuild(self.base)

    def rebuild(self, base: Floats) -> None:
        self.base = base
        for name in ("_whole", "_norm"):
            vars(self).pop(name, None)

    def follow(self, shape: Shape, cavities: Cavities) -> None:
        """Take the normals from the shape as it stands."""
        self.normal_projectors = blocks = shape.normal_projectors()
        normal = sp.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
        self._normal = cavities.confining(normal)
        # The cost does not care what shape a closed hole has, so it would crumple.
        self.normal_only |= self.can_slide and bool(cavities.tiny.any())

    def normal_part(self, vectors: Floats) -> Floats:
        return (self._normal @ vectors.T).T if self.can_slide else vectors

    def seen_part(self, vectors: Floats) -> Floats:
        """What the optimiser sees of directions or derivatives."""
        return self.normal_part(vectors) if self.normal_only else vectors

    def confine(self, point: Point) -> Point:
        """Leave only the part of the point's derivatives that the optimiser sees."""
        if self.normal_only:
            point.gradient = self.normal_part(point.gradient)
            point.jacobian = sp.csr_array(point.jacobian @ self._normal)
        return point

    @cached_property
    def _whole(self) -> DescribedMetric:
        return self._space.metric(self.preconditioner, self.base)

    @property
    def whole(self) -> DescribedMetric:
        """The preconditioner on design vectors, their sliding part included."""
        if self._steps.stride and isinstance(self._whole.operator, MultilevelOperator):
            self._whole.operator.set_pace(self._steps.stride, self._steps.travel)
        return self._whole

    def precondition(self, duals: Floats) -> Floats:
        return self.seen_part(self.whole.apply(self.seen_part(duals)))

    def levels(self) -> list[Metric]:
        def confined(metric: Metric) -> Metric:
            return lambda duals: self.normal_part(metric(self.normal_part(duals)))

        return [confined(level) if self.normal_only else level for level in self.whole.levels]

    @cached_property
    def _norm(self) -> DescribedMetric:
        return self._space.norm(self.base)

    def riesz_map(self, duals: Floats) -> Floats:
        """That of H¹ on the boundary, whatever the preconditioner."""
        return self._norm.apply(duals)

    def normal_riesz_map(self, duals: Floats) -> Floats:
        return self.normal_part(self.riesz_map(self.normal_part(duals)))
