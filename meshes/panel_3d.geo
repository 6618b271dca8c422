// A flat floor with the unit square as a panel. `size` is that of the cells on the panel.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.04, reach = 0.6, grading = 6 ];

Box(1) = {-reach, -reach, 0, 1 + 2 * reach, 1 + 2 * reach, reach};
Rectangle(7) = {0, 0, 0, 1, 1};
BooleanFragments{ Volume{1}; Delete; }{ Surface{7}; Delete; }

e = 1e-3;
panel() = Surface In BoundingBox {-e, -e, -e, 1 + e, 1 + e, e};
floor() = Surface In BoundingBox {-1 - reach, -1 - reach, -e, 2 + reach, 2 + reach, e};
far() = Surface{:};
far() -= floor();
floor() -= panel();
Physical Surface("wall", 1) = panel();
Physical Surface("farfield", 2) = far();
Physical Surface("floor", 3) = floor();
Physical Volume("fluid", 1) = Volume{:};
MeshSize{ PointsOf{ Volume{:}; } } = Min(grading * size, 0.5);
MeshSize{ PointsOf{ Surface{panel()}; } } = size;
