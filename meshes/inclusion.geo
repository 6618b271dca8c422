// The unit square with a centred inclusion: a square of side 0.4, or a disc of radius 0.2.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.02, round = 0 ];

Rectangle(1) = {0, 0, 0, 1, 1};
If (round)
  Disk(2) = {0.5, 0.5, 0, 0.2};
Else
  Rectangle(2) = {0.3, 0.3, 0, 0.4, 0.4};
EndIf
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; };

e = 1e-4;
Physical Curve("bottom", 1) = Curve In BoundingBox {-e, -e, -e, 1 + e, e, e};
Physical Curve("top", 2) = Curve In BoundingBox {-e, 1 - e, -e, 1 + e, 1 + e, e};
Physical Curve("left", 3) = Curve In BoundingBox {-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 4) = Curve In BoundingBox {1 - e, -e, -e, 1 + e, 1 + e, e};
Physical Surface("outside", 1) = {3};
Physical Surface("inclusion", 2) = {2};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
