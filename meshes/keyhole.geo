// The unit disc joined to the rectangle (0, 2) x (0, 1), which has a round hole.
// `part` is 0 for the union, 1 for the disc and 2 for the rectangle.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.1, part = 0 ];

e = 1e-4;
Disk(1) = {0, 0, 0, 1};
Rectangle(2) = {0, 0, 0, 2, 1};
Disk(3) = {1.4, 0.4, 0, 0.3};
BooleanDifference(4) = { Surface{2}; Delete; }{ Surface{3}; Delete; };
If (part == 0)
  BooleanUnion(5) = { Surface{1}; Delete; }{ Surface{4}; Delete; };
ElseIf (part == 1)
  Recursive Delete { Surface{4}; }
EndIf
// These points are where the two artificial boundaries meet.
Point(101) = {1, 0, 0};
Point(102) = {0, 1, 0};
If (part == 2)
  Recursive Delete { Surface{1}; }
  BooleanFragments{ Surface{4}; Delete; }{ Point{101, 102}; Delete; }
  Physical Curve("interface", 2) = {Curve In BoundingBox {-e, -e, -e, e, 2, e},
                                    Curve In BoundingBox {-e, -e, -e, 1 + e, e, e}};
  Physical Surface("rest", 1) = Surface{:};
Else
  Disk(6) = {-0.2, -0.2, 0, 0.4};
  Disk(7) = {-0.2, -0.2, 0, 0.2};
  BooleanFragments{ Surface{:}; Point{101, 102}; Delete; }{ }
  observed() = Surface In BoundingBox {-0.41, -0.41, -e, 0.01, 0.01, e};
  ring() = Surface In BoundingBox {-0.61, -0.61, -e, 0.21, 0.21, e};
  rest() = Surface{:};
  rest() -= ring();
  ring() -= observed();
  Physical Surface("rest", 1) = rest();
  Physical Surface("ring", 2) = ring();
  Physical Surface("observed", 3) = observed();
EndIf
If (part == 1)
  Physical Curve("interface", 2) = Curve In BoundingBox {-e, -e, -e, 2, 2, e};
Else
  Physical Curve("hole", 1) = Curve In BoundingBox {1.05, 0.05, -e, 1.75, 0.75, e};
EndIf
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
