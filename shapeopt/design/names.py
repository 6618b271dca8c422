"""Design spaces by the names that the command line has for them."""

import re

from shapeopt.design.ffd import FFD
from shapeopt.design.polynomials import Chebyshev, Legendre
from shapeopt.design.spaces import Design, Normal
from shapeopt.design.splines import Bezier, BSpline
from shapeopt.errors import ShapeoptError

_CURVES = {"bezier": Bezier, "bspline": BSpline, "legendre": Legendre, "chebyshev": Chebyshev}


def design_named(text: str) -> Design:
    name = text.strip().lower()
    if name == "normal":
        return Normal()
    if match := re.fullmatch(r"ffd:(\d+(x\d+)*)", name):
        return FFD(tuple(map(int, match[1].split("x"))))
    if (match := re.fullmatch(r"(\w+):(\d+)(:(any))?", name)) and match[1] in _CURVES:
        return _CURVES[match[1]](int(match[2]), along="any" if match[4] else "normal")
    raise ShapeoptError(
        f"There is no design {text!r}. Give normal, bezier:DEGREE, bspline:COUNT, legendre:DEGREE, "
        "chebyshev:DEGREE or ffd:8x8. Add :any to a curve's name to free its control points."
    )
