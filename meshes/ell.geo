// Three squares in the shape of an L, of unit area.
DefineConstant[ size = 0.04 ];

x[] = {0, 2, 2, 1, 1, 0};
y[] = {0, 0, 1, 1, 2, 2};
For k In {0:5}
  Point(1 + k) = {x[k] / Sqrt(3), y[k] / Sqrt(3), 0, size};
EndFor
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("boundary", 1) = {1:6};
Physical Surface("domain", 1) = {1};
