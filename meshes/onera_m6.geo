// The ONERA M6 wing with a sharp trailing edge and a round tip, at root chord 1. It spans y and
// lifts along z. `size` is that of the cells on the wing, and `nose` the fraction of it at the
// leading edge. The region "box" under the wing has cells `box` times as large.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.07, nose = 0.5, box = 2, growth = 0.5, radius = 4 ];

span = 1.476; taper = 0.5625; back = span * Tan(Pi / 6);
// The streamwise section is sqrt(x) (1 - x) times this Bernstein polynomial, to within 4e-4.
fit[] = {0.1833, 0.0337, 0.2429, -0.0227, 0.2618, 0.0626, 0.154, 0.1132, 0.1437, 0.1219};
n = 40;
For s In {0:1}
  chord = s ? taper : 1;
  For i In {0:n}
    x = (1 - Cos(Pi * i / n)) / 2; z = 0; binomial = 1;
    For k In {0:9}
      z += Sqrt(x) * (1 - x) * fit[k] * binomial * x^k * (1 - x)^(9 - k);
      binomial *= (9 - k) / (k + 1);
    EndFor
    Point(1000 * s + 100 + i) = {s * back + chord * x, s * span, chord * z};
    If (i > 0 && i < n)
      Point(1000 * s + 200 + i) = {s * back + chord * x, s * span, -chord * z};
    EndIf
  EndFor
  p = 1000 * s;
  Spline(10 * s + 1) = {p + 100:p + 100 + n};
  Spline(10 * s + 2) = {p + 100 + n, p + 199 + n:p + 201:-1, p + 100};
  Curve Loop(10 * s + 1) = {10 * s + 1, 10 * s + 2};
EndFor
Line(13) = {1100 + n, 1100};
Curve Loop(21) = {11, 13};
Plane Surface(21) = {21};
Ruled ThruSections(1) = {1, 11};
tip[] = Extrude {{1, 0, 0}, {back, span, 0}, -Pi} { Surface{21}; };

Box(10) = {1 - radius, 0, -radius, 2 * radius, radius, 2 * radius};
BooleanDifference(11) = { Volume{10}; Delete; }{ Volume{1, tip[1]}; Delete; };
Box(12) = {0.2, 0, -0.7, 2.4, 1.5, 0.4};
BooleanFragments{ Volume{11, 12}; Delete; }{}

e = 1e-3;
wing() = Surface In BoundingBox {-0.1, -0.1, -0.2, 1.6, 1.7, 0.2};
symmetry() = Surface In BoundingBox {-2 * radius, -e, -2 * radius, 2 * radius, e, 2 * radius};
far() = Abs(CombinedBoundary{ Volume{:}; });
far() -= {wing(), symmetry()};
under() = Volume In BoundingBox {0, -1, -1, 3, 2, 0};
around() = Volume{:};
around() -= under();
Physical Surface("wing", 1) = wing();
Physical Surface("farfield", 2) = far();
Physical Surface("symmetry", 3) = symmetry();
Physical Volume("air", 4) = around();
Physical Volume("box", 5) = under();

Field[1] = Distance; Field[1].SurfacesList = {wing()}; Field[1].Sampling = 150;
Field[2] = MathEval;
Field[2].F = Sprintf("%g + %g * F1", size, growth);
// The distance from the leading edge, and that from the tip's chord.
Field[3] = MathEval;
Field[3].F = Sprintf("%g + %g * Sqrt(0.75 * (x - %g * y)^2 + z^2 + Max(y - %g, 0)^2)",
                     nose * size, growth, back / span, span);
Field[4] = MathEval;
Field[4].F = Sprintf("%g + %g * Sqrt(Max(Abs(x - %g) - %g, 0)^2 + (y - %g)^2 + z^2)",
                     Sqrt(nose) * size, growth, back + taper / 2, taper / 2, span);
Field[5] = Box;
Field[5].XMin = 0.2; Field[5].XMax = 2.6; Field[5].YMin = -1; Field[5].YMax = 1.5;
Field[5].ZMin = -0.7; Field[5].ZMax = -0.3;
Field[5].VIn = box * size; Field[5].VOut = radius; Field[5].Thickness = radius / growth;
Field[6] = Min; Field[6].FieldsList = {2:5};
Background Field = 6;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
