// A plate of chord 1 and next to no thickness, for models that take the shape by transpiration.
DefineConstant[ size = 0.01, thickness = 1e-4, reach = 1, grading = 8 ];

Point(1) = {0, -thickness / 2, 0};
Point(2) = {1, -thickness / 2, 0};
Point(3) = {1, thickness / 2, 0};
Point(4) = {0, thickness / 2, 0};
Point(5) = {-reach, -reach, 0};
Point(6) = {1 + reach, -reach, 0};
Point(7) = {1 + reach, reach, 0};
Point(8) = {-reach, reach, 0};
For k In {1:4}
  Line(k) = {k, k % 4 + 1};
  Line(4 + k) = {4 + k, 5 + k % 4};
EndFor
Curve Loop(1) = {5:8};
Curve Loop(2) = {1:4};
Plane Surface(1) = {1, 2};
Physical Curve("wall", 1) = {1, 3};
Physical Curve("farfield", 2) = {5:8};
Physical Curve("edges", 3) = {2, 4};
Physical Surface("fluid", 1) = {1};

// The cells grow with the distance from the plate, and are finer towards its edges.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * (1 + %g * Sqrt(y^2 + (Abs(x) + Abs(x - 1) - 1)^2 / 4))", size, grading);
Field[2] = MathEval;
Field[2].F = Sprintf("%g + 0.3 * Sqrt(y^2 + (Abs(x - 0.5) - 0.5)^2)", size / 10);
Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;
Mesh.MeshSizeExtendFromBoundary = 0;
