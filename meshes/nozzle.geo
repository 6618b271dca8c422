// The upper half of a plane nozzle. Its wall between x = 0 and 2 narrows by `throat` sin²(πx/2).
DefineConstant[ size = 0.05, throat = 0 ];

n = 40;
For i In {0:n}
  Point(100 + i) = {2 * i / n, 0.5 - throat * Sin(Pi * i / n)^2, 0, size};
EndFor
Point(1) = {-1, 0.5, 0, size}; Point(2) = {-1, 0, 0, size};
Point(3) = {3, 0, 0, size}; Point(4) = {3, 0.5, 0, size};
Spline(1) = {100 + n:100:-1};
Line(2) = {100, 1}; Line(3) = {1, 2}; Line(4) = {2, 3}; Line(5) = {3, 4}; Line(6) = {4, 100 + n};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("wall", 1) = {1};
Physical Curve("inlet", 2) = {3};
Physical Curve("outlet", 3) = {5};
Physical Curve("straight", 4) = {2, 4, 6};
Physical Surface("gas", 5) = {1};
