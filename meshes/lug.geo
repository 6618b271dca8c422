// A square bar with one end on a wall, and a hole for a pin near the other.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.11 ];

Box(1) = {0, 0, 0, 3, 1, 1};
Cylinder(2) = {2.4, -1, 0.5, 0, 3, 0, 0.2};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-3;
wall() = Surface In BoundingBox {-e, -1, -1, e, 2, 2};
pin() = Surface In BoundingBox {2.1, -1, 0.2, 2.7, 2, 0.8};
free() = Surface{:};
free() -= {wall(), pin()};
Physical Surface("free", 1) = free();
Physical Surface("pin", 2) = pin();
Physical Surface("wall", 3) = wall();
Physical Volume("solid", 1) = {3};
Mesh.MeshSizeMax = size;
