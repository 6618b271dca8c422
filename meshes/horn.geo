// The upper half of a plane horn: a duct, a straight funnel, and the air in front and behind.
// The sizes are in metres. `size` is that of the cells in the horn.
DefineConstant[ size = 0.02 ];

duct = 0.05; mouth = 0.3; length = 0.5; rim = 0.04; radius = 1.5;
far = Min(4 * size, 0.15);
Point(1) = {-2 * length, 0, 0, size};
Point(2) = {0, 0, 0, size};
Point(3) = {radius, 0, 0, far};
Point(4) = {0, radius, 0, far};
Point(5) = {-Sqrt(radius^2 - (mouth + rim)^2), mouth + rim, 0, far};
Point(6) = {0, mouth + rim, 0, size};
Point(7) = {0, mouth, 0, size};
Point(8) = {-length, duct, 0, size};
Point(9) = {-2 * length, duct, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Circle(3) = {3, 2, 4};
Circle(4) = {4, 2, 5};
For k In {5:9}
  Line(k) = {k, k % 9 + 1};
EndFor
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};
Physical Curve("inlet", 1) = {9};
Physical Curve("flare", 2) = {7};
Physical Curve("far", 3) = {3, 4};
Physical Curve("axis", 4) = {1, 2};
Physical Curve("walls", 5) = {5, 6, 8};
Physical Surface("air", 1) = {1};
