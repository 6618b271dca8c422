"""The piecewise smooth curve through the vertices of a polyline, in the plane or in space."""

import numpy as np

from shapeopt.arrays import Bools, Floats, Ints
from shapeopt.geometry.index_rows import paired
from shapeopt.geometry.vectors import angle_between, dot, norm, unit

FEATURE_ANGLE = np.radians(35)
# Smaller angles are round-off, or the few digits of a mesh file.
FLAT_ANGLE = 1e-6


class SmoothCurves:
    """A cubic on each segment, tangent at each end to the circle through the nearest vertices.

    The curve has a corner where it turns by more than the feature angle, ends, branches, changes
    patch or is marked `sharp`. Segments in line with a neighbour stay straight.

    End `k` of segment `s` has the number `2 s + k`; `onward` gives the end that continues the curve
    there, or -1 at a corner.
    """

    def __init__(self, points: Floats, segments: Ints, patches: Ints, sharp: Bools) -> None:
        self.points, self.segments = points, segments
        vertices = segments.ravel()
        chords = points[segments[:, ::-1].ravel()] - points[vertices]
        lengths, inward = norm(chords), unit(chords)
        opposite = np.arange(len(vertices)) ^ 1

        first, second = paired(vertices)
        turns = angle_between(inward[first], -inward[second])
        joined = (turns <= FEATURE_ANGLE) & (patches[first // 2] == patches[second // 2])
        joined &= ~sharp[vertices[first]]
        in_line = turns < FLAT_ANGLE
        straight = np.zeros(len(segments), dtype=bool)
        straight[first[joined & in_line] // 2] = straight[second[joined & in_line] // 2] = True
        joined &= in_line | ~(straight[first // 2] & straight[second // 2])

        self.onward = np.full(len(vertices), -1)
        self.onward[first[joined]], self.onward[second[joined]] = second[joined], first[joined]
        self.corners = np.zeros(len(points), dtype=bool)
        self.corners[vertices[self.onward < 0]] = True
        self.curvatures = np.zeros(len(points))
        spacing = (lengths[first] + lengths[second]) / 2
        self.curvatures[vertices[first[joined]]] = (turns / spacing)[joined]

        curved = joined & ~straight[first // 2] & ~straight[second // 2]
        first, second = first[curved], second[curved]
        tangents = inward.copy()
        tangents[first] = unit(
            inward[first] * lengths[second, None] - inward[second] * lengths[first, None]
        )
        tangents[second] = -tangents[first]
        # A corner takes the tangent of the circle at the segment's other end, by reflection.
        known = np.zeros(len(vertices), dtype=bool)
        known[first] = known[second] = True
        mirrored = tangents[opposite] - 2 * dot(tangents[opposite], inward)[:, None] * inward
        tangents = np.where((~known & known[opposite])[:, None], mirrored, tangents)

        # This length of the Bézier handles puts the midpoint of a circular arc exactly on it.
        handles = tangents * (2 * lengths / (3 + 3 * dot(tangents, inward)))[:, None]
        bows = np.where((known | known[opposite])[:, None], handles - chords / 3, 0)
        self._bows = bows.reshape(len(segments), 2, points.shape[1])

    def at(self, segments: Ints, fractions: Floats) -> Floats:
        """The points at these fractions of the way along these segments."""
        t = fractions[:, None]
        start, end = self.points[self.segments[segments].T]
        bow = (1 - t) * self._bows[segments, 0] + t * self._bows[segments, 1]
        return start + t * (end - start) + 3 * t * (1 - t) * bow

    def midpoints(self, segments: Ints) -> Floats:
        return self.at(segments, np.full(len(segments), 0.5))

    def bend_through(self, segments: Ints, midpoints: Floats) -> None:
        self._bows[segments] += 4 / 3 * (midpoints - self.midpoints(segments))[:, None]
