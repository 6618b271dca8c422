// The unit disc joined to the rectangle (0, 2) x (0, 1), with a hole at (x, y) inside a ring.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.05, x = -0.2, y = -0.2 ];

e = 1e-4;
Disk(1) = {0, 0, 0, 1};
Rectangle(2) = {0, 0, 0, 2, 1};
BooleanDifference(3) = { Surface{2}; Delete; }{ Surface{1}; };
Disk(4) = {x, y, 0, 0.3};
Disk(5) = {x, y, 0, 0.2};
BooleanDifference(6) = { Surface{1}; Delete; }{ Surface{4}; };
BooleanDifference(7) = { Surface{4}; Delete; }{ Surface{5}; Delete; };
BooleanFragments{ Surface{3, 6, 7}; Delete; }{ }

hole() = Curve In BoundingBox {x - 0.21, y - 0.21, -e, x + 0.21, y + 0.21, e};
ring() = Curve In BoundingBox {x - 0.31, y - 0.31, -e, x + 0.31, y + 0.31, e};
arc() = Curve In BoundingBox {-2, -2, -e, 1 + e, 2, e};
arc() -= ring();
arc() -= Curve In BoundingBox {-e, -e, -e, 2, 2, e};
ring() -= hole();
Physical Curve("hole", 1) = hole();
Physical Curve("ring", 2) = ring();
Physical Curve("arc", 3) = arc();
Physical Curve("right", 4) = Curve In BoundingBox {2 - e, -e, -e, 3, 2, e};
Physical Surface("observed", 11) = {3};
Physical Surface("rest", 12) = {6};
Physical Surface("source", 13) = {7};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
