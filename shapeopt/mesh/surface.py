"""Scripts that began as a copy of the released case `additive_multilevel` import this."""

from shapeopt.geometry.surface import Surface as Surface
