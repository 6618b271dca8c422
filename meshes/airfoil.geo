// The air around a four-digit NACA airfoil of chord 1 with a sharp trailing edge: 2412 has
// camber = 0.02, position = 0.4 and thickness = 0.12. `size` is that of the cells at mid-chord.
DefineConstant[ size = 0.012, camber = 0, position = 0.4, thickness = 0.12, radius = 50 ];

// A script that includes this one may give its own outline, anticlockwise from the trailing edge,
// with the leading edge half way through the lists.
If (!Exists(xs))
  For i In {0:399}
    x = (1 + Cos(Pi * i / 200)) / 2;
    half = 5 * thickness * (i < 200 ? 1 : -1)
           * (0.2969 * Sqrt(x) - 0.126 * x - 0.3516 * x^2 + 0.2843 * x^3 - 0.1036 * x^4);
    bend = camber / (x < position ? position : 1 - position)^2;
    slope = Atan(2 * bend * (position - x));
    xs[i] = x - half * Sin(slope);
    ys[i] = camber - bend * (x - position)^2 + half * Cos(slope);
  EndFor
EndIf
n = #xs[];
For i In {0:n - 1}
  Point(100 + i) = {xs[i], ys[i], 0};
EndFor
Spline(1) = {100:100 + n / 2};
Spline(2) = {100 + n / 2:99 + n, 100};

Point(1) = {0.5, 0, 0};
For k In {0:3}
  Point(2 + k) = {0.5 + radius * Cos(k * Pi / 2), radius * Sin(k * Pi / 2), 0};
EndFor
For k In {0:3}
  Circle(3 + k) = {2 + k, 1, 2 + (k + 1) % 4};
EndFor
Curve Loop(1) = {3:6}; Curve Loop(2) = {1, 2};
Plane Surface(1) = {1, 2};
Physical Curve("airfoil", 1) = {1, 2};
Physical Curve("farfield", 2) = {3:6};
Physical Surface("air", 3) = {1};

// Cells are smallest at the two edges, and grow slowly where shocks stand.
Field[1] = Distance; Field[1].CurvesList = {1, 2}; Field[1].Sampling = 400;
Field[2] = Distance; Field[2].PointsList = {100 + n / 2};
Field[3] = Distance; Field[3].PointsList = {100};
Field[4] = MathEval;
Field[4].F = Sprintf("%g * Min(Max(1 + 6 * F1, 15 * F1 - 4), 0.12 + 12 * F2, 0.25 + 15 * F3)", size);
Background Field = 4;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
