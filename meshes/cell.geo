// The periodic unit square with a lopsided hole of that area. With `filled`, it is an inclusion.
DefineConstant[ size = 0.04, area = 0.3, filled = 0 ];

Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Periodic Curve{2} = {4} Translate{1, 0, 0};
Periodic Curve{3} = {1} Translate{0, 1, 0};

two = 0.22; three = 0.1; count = 48;
radius = Sqrt(area / Pi / (1 + (two^2 + three^2) / 2));
For k In {0 : count - 1}
  t = 2 * Pi * k / count;
  r = radius * (1 + two * Cos(2 * t - 1) + three * Sin(3 * t));
  Point(10 + k) = {0.52 + r * Cos(t), 0.47 + r * Sin(t), 0};
EndFor
Spline(5) = {10 : 9 + count, 10};

Curve Loop(1) = {1, 2, -3, -4};
Curve Loop(2) = {5};
Plane Surface(1) = {1, 2};
Physical Surface("matrix", 1) = {1};
If (filled)
  Plane Surface(2) = {2};
  Physical Surface("inclusion", 2) = {2};
EndIf
Physical Curve("bottom", 1) = {1};
Physical Curve("top", 2) = {3};
Physical Curve("left", 3) = {4};
Physical Curve("right", 4) = {2};
Physical Curve("hole", 5) = {5};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
