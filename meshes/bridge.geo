// The right half of a block that spans 4 and is 1.2 high. Its lower side is a deck and a pier.
DefineConstant[ size = 0.03 ];

x[] = {0, 1.85, 2, 2, 0};
y[] = {0, 0, 0, 1.2, 1.2};
For k In {0:4}
  Point(1 + k) = {x[k], y[k], 0, size};
EndFor
For k In {1:5}
  Line(k) = {k, k % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Physical Curve("deck", 1) = {1};
Physical Curve("pier", 2) = {2};
Physical Curve("sides", 3) = {3, 4};
Physical Curve("middle", 4) = {5};
Physical Surface("bridge", 1) = {1};
