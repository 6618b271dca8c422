// An L-shaped bracket in the unit square, hung from its top and loaded at the end of its arm.
DefineConstant[ size = 0.025 ];

x[] = {0, 1, 1, 1, 1, 0.4, 0.4, 0};
y[] = {0, 0, 0.15, 0.25, 0.4, 0.4, 1, 1};
For k In {0:7}
  Point(1 + k) = {x[k], y[k], 0, size};
EndFor
For k In {1:8}
  Line(k) = {k, k % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
Physical Curve("top", 1) = {7};
Physical Curve("load", 2) = {3};
Physical Curve("sides", 3) = {1, 2, 4, 5, 6, 8};
Physical Surface("bracket", 1) = {1};
