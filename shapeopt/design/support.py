"""Scripts that began as a copy of the released case `additive_multilevel` import this."""

from shapeopt.preconditioners.support import SurfaceSupport as SurfaceSupport
