// A circular core inside a three-lobed outer boundary that is off centre.
DefineConstant[ size = 0.03, core = 0.3, radius = 0.62, lobes = 0.18, offset = 0.06 ];

Point(1) = {0, 0, 0};
For k In {0:3}
  Point(2 + k) = {core * Cos(k * Pi / 2), core * Sin(k * Pi / 2), 0};
EndFor
For k In {0:3}
  Circle(1 + k) = {2 + k, 1, 2 + (k + 1) % 4};
EndFor
For k In {0:119}
  t = 2 * Pi * k / 120;
  r = radius * (1 + lobes * Cos(3 * t));
  Point(10 + k) = {offset + 1.15 * r * Cos(t), r * Sin(t), 0};
EndFor
Spline(5) = {10:129, 10};

Curve Loop(1) = {5};
Curve Loop(2) = {1:4};
Plane Surface(1) = {1, 2};
Physical Curve("core", 1) = {1:4};
Physical Curve("outer", 2) = {5};
Physical Surface("domain", 1) = {1};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
