// An S-bend of length 15, width 1 and rise 5. The walls near both ends are fixed.
DefineConstant[ size = 0.07 ];

x[] = {0, 1.5, 4, 4.75, 7.5, 12, 15, 15, 12, 7.5, 6.75, 4, 1.5, 0};
y[] = {0, 0, 0, 0.5, 5, 5, 5, 6, 6, 6, 5.5, 1, 1, 1};
For k In {0:13}
  Point(1 + k) = {x[k], y[k], 0, size};
EndFor
For k In {1:14}
  Line(k) = {k, k % 14 + 1};
EndFor
Curve Loop(1) = {1:14};
Plane Surface(1) = {1};
Physical Curve("inlet", 1) = {14};
Physical Curve("walls", 2) = {1, 6, 8, 13};
Physical Curve("outlet", 3) = {7};
Physical Curve("bend", 4) = {2:5, 9:12};
Physical Surface("fluid", 1) = {1};
