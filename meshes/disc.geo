// A disc, with a concentric region "inner" if `inner` is a positive radius.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.04, radius = 1, inner = 0 ];

Circle(1) = {0, 0, 0, radius};
Curve Loop(1) = {1};
If (inner > 0)
  Circle(2) = {0, 0, 0, inner};
  Curve Loop(2) = {2};
  Plane Surface(2) = {2};
  Plane Surface(1) = {1, 2};
  Physical Surface("inner", 2) = {2};
Else
  Plane Surface(1) = {1};
EndIf
Physical Curve("boundary", 1) = {1};
Physical Surface("domain", 1) = {1};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
