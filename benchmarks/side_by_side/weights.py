"""The weights w of the penalties w/2 |change|² in 3D. Both programs read them."""

SPHERE_VOLUME = 100.0
SPHERE_CENTRE = 1.0
LUG_VOLUME = 1000.0
