// A quarter of a large square sheet, with a square hole of area 4 in its middle.
DefineConstant[ size = 0.05, width = 20 ];

Point(1) = {1, 0, 0};
Point(2) = {width, 0, 0};
Point(3) = {width, width, 0};
Point(4) = {0, width, 0};
Point(5) = {0, 1, 0};
Point(6) = {1, 1, 0};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("bottom", 1) = {1};
Physical Curve("right", 2) = {2};
Physical Curve("top", 3) = {3};
Physical Curve("left", 4) = {4};
Physical Curve("hole", 5) = {5, 6};
Physical Surface("domain", 1) = {1};
Field[1] = MathEval;
Field[1].F = Sprintf("%g * (1 + 3 * Max(Sqrt(x * x + y * y) - 1.6, 0))", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
