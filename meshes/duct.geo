// A box of length 3 and height 1.4, with an inlet and an outlet of height 0.6 in its ends.
DefineConstant[ size = 0.05 ];

x[] = {-1.5, 1.5, 1.5, 1.5, 1.5, -1.5, -1.5, -1.5};
y[] = {-0.7, -0.7, -0.3, 0.3, 0.7, 0.7, 0.3, -0.3};
For k In {0:7}
  Point(1 + k) = {x[k], y[k], 0, size};
EndFor
For k In {1:8}
  Line(k) = {k, k % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
Physical Curve("inlet", 1) = {7};
Physical Curve("outlet", 2) = {3};
Physical Curve("wall", 3) = {1, 2, 4, 5, 6, 8};
Physical Surface("fluid", 1) = {1};
