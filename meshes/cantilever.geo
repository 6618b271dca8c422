// A beam of length 2 and height 1, clamped on the left and loaded in the middle of its right end.
DefineConstant[ size = 0.03 ];

x[] = {0, 2, 2, 2, 2, 0};
y[] = {-0.5, -0.5, -0.1, 0.1, 0.5, 0.5};
For k In {0:5}
  Point(1 + k) = {x[k], y[k], 0, size};
EndFor
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("wall", 1) = {6};
Physical Curve("load", 2) = {3};
Physical Curve("sides", 3) = {1, 2, 4, 5};
Physical Surface("beam", 1) = {1};
