// A channel around a disc. `size` is that of the cells on the disc.
DefineConstant[ size = 0.02, grading = 12 ];

far = Min(grading * size, 1);
Point(1) = {-3, -2, 0, far};
Point(2) = {6, -2, 0, far};
Point(3) = {6, 2, 0, far};
Point(4) = {-3, 2, 0, far};
Point(5) = {0, 0, 0};
For k In {0:3}
  Point(6 + k) = {0.5 * Cos(k * Pi / 2), 0.5 * Sin(k * Pi / 2), 0, size};
EndFor
For k In {0:3}
  Line(1 + k) = {1 + k, 1 + (k + 1) % 4};
  Circle(5 + k) = {6 + k, 5, 6 + (k + 1) % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};
Physical Curve("inlet", 1) = {4};
Physical Curve("walls", 2) = {1, 3};
Physical Curve("outlet", 3) = {2};
Physical Curve("obstacle", 4) = {5:8};
Physical Surface("fluid", 1) = {1};
