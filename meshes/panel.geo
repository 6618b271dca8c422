// A flat floor with a panel from x = 0 to 1. `size` is that of the cells on the panel.
DefineConstant[ size = 0.01, reach = 1, grading = 5 ];

far = Min(grading * size, 0.5);
Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1 + reach, 0, 0, far};
Point(4) = {1 + reach, reach, 0, far};
Point(5) = {-reach, reach, 0, far};
Point(6) = {-reach, 0, 0, far};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("wall", 1) = {1};
Physical Curve("farfield", 2) = {3:5};
Physical Curve("floor", 3) = {2, 6};
Physical Surface("fluid", 1) = {1};
