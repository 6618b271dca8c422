"""Writing a 2D outline as STEP (AP214): planar faces with holes, or curves if it is open."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import numpy as np

from shapeopt.arrays import Floats
from shapeopt.formats.step import encode_string
from shapeopt.geometry.outline import Chain, Side
from shapeopt.geometry.shells import owners_of_shells
from shapeopt.geometry.vectors import dot, norm

# The prefix of the metre. The inch is defined in millimetres.
UNITS = {"mm": ".MILLI.", "cm": ".CENTI.", "m": "$", "in": ".MILLI."}


def step_lines(
    chains: list[Chain], names: list[str], unit: str, note: str, title: str
) -> Iterator[str]:
    """Each edge has the name of its side's patch."""
    data, title = _Data(names), encode_string(title)
    extent = np.ptp(np.concatenate([chain.vertices for chain in chains]), axis=0).max()
    context = data.context(unit, 1e-9 * extent)
    if all(chain.closed for chain in chains):
        kind, items = "MANIFOLD_SURFACE_SHAPE_REPRESENTATION", data.faces(chains)
    else:
        kind = "GEOMETRICALLY_BOUNDED_WIREFRAME_SHAPE_REPRESENTATION"
        curves = [data.bounded_curve(side) for chain in chains for side in chain.sides]
        items = [data.add("GEOMETRIC_CURVE_SET", "''", _list(curves))]
    data.product(title, data.add(kind, title, _list([data.axes(), *items]), context))
    now = datetime.now(UTC).isoformat(timespec="seconds")
    yield "ISO-10303-21;\nHEADER;"
    yield f"FILE_DESCRIPTION(({encode_string(note)}),'2;1');"
    yield f"FILE_NAME({title},'{now}',(''),(''),'shapeopt','shapeopt','');"
    yield "FILE_SCHEMA(('AUTOMOTIVE_DESIGN { 1 0 10303 214 1 1 1 1 }'));\nENDSEC;\nDATA;"
    yield from data.lines
    yield "ENDSEC;\nEND-ISO-10303-21;"


class _Data:
    """The entities of a file. Each method adds some, and returns a reference."""

    def __init__(self, names: list[str]) -> None:
        self.lines: list[str] = []
        self._names = [encode_string(name) for name in names]

    def add(self, kind: str, *attributes: str) -> str:
        self.lines.append(f"#{len(self.lines) + 1}={kind}({','.join(attributes)});")
        return f"#{len(self.lines)}"

    def point(self, point: Floats) -> str:
        return self.add("CARTESIAN_POINT", "''", _list(map(_real, (*point, 0))))

    def direction(self, *vector: float) -> str:
        return self.add("DIRECTION", "''", _list(map(_real, vector)))

    def axes(self) -> str:
        up, along = self.direction(0, 0, 1), self.direction(1, 0, 0)
        return self.add("AXIS2_PLACEMENT_3D", "''", self.point(np.zeros(2)), up, along)

    def context(self, unit: str, accuracy: float) -> str:
        length = self.add("", f"LENGTH_UNIT()NAMED_UNIT(*)SI_UNIT({UNITS[unit]},.METRE.)")
        if unit == "in":
            inch = self.add("LENGTH_MEASURE_WITH_UNIT", "LENGTH_MEASURE(25.4)", length)
            powers = self.add("DIMENSIONAL_EXPONENTS", "1.", *6 * ["0."])
            length = self.add(
                "", f"CONVERSION_BASED_UNIT('INCH',{inch})LENGTH_UNIT()NAMED_UNIT({powers})"
            )
        angle = self.add("", "NAMED_UNIT(*)PLANE_ANGLE_UNIT()SI_UNIT($,.RADIAN.)")
        solid_angle = self.add("", "NAMED_UNIT(*)SI_UNIT($,.STERADIAN.)SOLID_ANGLE_UNIT()")
        measure, label = f"LENGTH_MEASURE({_real(accuracy)})", "'distance_accuracy_value'"
        uncertainty = self.add("UNCERTAINTY_MEASURE_WITH_UNIT", measure, length, label, "''")
        return self.add(
            "",
            "GEOMETRIC_REPRESENTATION_CONTEXT(3)"
            f"GLOBAL_UNCERTAINTY_ASSIGNED_CONTEXT(({uncertainty}))"
            f"GLOBAL_UNIT_ASSIGNED_CONTEXT(({length},{angle},{solid_angle}))"
            "REPRESENTATION_CONTEXT('','3D')",
        )

    def product(self, title: str, shape: str) -> str:
        field = self.add("APPLICATION_CONTEXT", "'automotive design'")
        protocol = ("'international standard'", "'automotive_design'", "2000")
        self.add("APPLICATION_PROTOCOL_DEFINITION", *protocol, field)
        context = self.add("PRODUCT_CONTEXT", "''", field, "'mechanical'")
        product = self.add("PRODUCT", title, title, "''", _list([context]))
        self.add("PRODUCT_RELATED_PRODUCT_CATEGORY", "'part'", "$", _list([product]))
        version = self.add("PRODUCT_DEFINITION_FORMATION", "''", "''", product)
        stage = self.add("PRODUCT_DEFINITION_CONTEXT", "'part definition'", field, "'design'")
        definition = self.add("PRODUCT_DEFINITION", "'design'", "''", version, stage)
        subject = self.add("PRODUCT_DEFINITION_SHAPE", "''", "''", definition)
        return self.add("SHAPE_DEFINITION_REPRESENTATION", subject, shape)

    def curve(self, side: Side) -> str:
        name, controls = self._names[side.patch], side.curve.c
        if side.straight:
            length = float(norm(chord := controls[1] - controls[0]))
            vector = self.add("VECTOR", "''", self.direction(*chord / length, 0), _real(length))
            return self.add("LINE", name, self.point(controls[0]), vector)
        knots, repeats = np.unique(side.curve.t, return_counts=True)
        closed = ".T." if (controls[0] == controls[-1]).all() else ".F."
        return self.add(
            "B_SPLINE_CURVE_WITH_KNOTS",
            *(name, "3", _list(map(self.point, controls)), ".UNSPECIFIED.", closed, ".F."),
            *(_list(map(str, repeats)), _list(map(_real, knots)), ".UNSPECIFIED."),
        )

    def bounded_curve(self, side: Side) -> str:
        if not side.straight:
            return self.curve(side)
        ends = [f"({self.point(side.curve.c[k])},PARAMETER_VALUE({k}.))" for k in (0, 1)]
        name = self._names[side.patch]
        return self.add("TRIMMED_CURVE", name, self.curve(side), *ends, ".T.", ".PARAMETER.")

    def loop(self, chain: Chain) -> str:
        vertices = [self.add("VERTEX_POINT", "''", self.point(s.curve.c[0])) for s in chain.sides]
        edges = []
        for side, start, end in zip(chain.sides, vertices, vertices[1:] + vertices, strict=False):
            name = self._names[side.patch]
            edge = self.add("EDGE_CURVE", name, start, end, self.curve(side), ".T.")
            edges.append(self.add("ORIENTED_EDGE", "''", "*", "*", edge, ".T."))
        return self.add("EDGE_LOOP", "''", _list(edges))

    def faces(self, chains: list[Chain]) -> list[str]:
        """A loop inside one other is a hole in it, and a loop in that hole is a face again."""
        loops = [chain.vertices for chain in chains]
        within = [[a is not b and _encloses(b, a[:2].mean(axis=0)) for b in loops] for a in loops]
        owners, models = owners_of_shells(np.array(within)), []
        for owner in np.unique(owners):
            bounds = []
            for k in sorted(np.flatnonzero(owners == owner), key=lambda k: k != owner):
                spokes = loops[k] - loops[k][0]
                anticlockwise = _cross(spokes[:-1], spokes[1:]).sum() > 0
                kind = "FACE_OUTER_BOUND" if k == owner else "FACE_BOUND"
                sense = ".T." if anticlockwise == (k == owner) else ".F."
                bounds.append(self.add(kind, "''", self.loop(chains[k]), sense))
            plane = self.add("PLANE", "''", self.axes())
            face = self.add("ADVANCED_FACE", "''", _list(bounds), plane, ".T.")
            shell = self.add("OPEN_SHELL", "''", _list([face]))
            models.append(self.add("SHELL_BASED_SURFACE_MODEL", "''", _list([shell])))
        return models


def _cross(first: Floats, second: Floats) -> Floats:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def _encloses(loop: Floats, point: Floats) -> bool:
    starts, ends = loop[:-1] - point, loop[1:] - point
    return bool(abs(np.arctan2(_cross(starts, ends), dot(starts, ends)).sum()) > np.pi)


def _list(items: Iterable[str]) -> str:
    """Some readers have a limit on the length of a line."""
    words = list(items)
    return "(" + ",\n".join(",".join(words[k : k + 3]) for k in range(0, len(words), 3)) + ")"


def _real(number: float) -> str:
    """STEP wants a decimal point in every real number."""
    return np.format_float_scientific(float(number), trim=".").upper()
