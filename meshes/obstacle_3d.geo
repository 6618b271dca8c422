// A quarter of a square duct around a ball. `size` is that of the cells on the ball.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.07, grading = 9 ];

Box(1) = {-3, 0, 0, 9, 2, 2};
Sphere(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-3;
ball() = Surface In BoundingBox {-0.6, -0.6, -0.6, 0.6, 0.6, 0.6};
Physical Surface("inlet", 1) = Surface In BoundingBox {-3 - e, -e, -e, -3 + e, 3, 3};
Physical Surface("walls", 2) = {Surface In BoundingBox {-4, 2 - e, -e, 7, 3, 3},
                                Surface In BoundingBox {-4, -e, 2 - e, 7, 3, 3}};
Physical Surface("outlet", 3) = Surface In BoundingBox {6 - e, -e, -e, 7, 3, 3};
Physical Surface("obstacle", 4) = ball();
Physical Surface("symmetry_y", 5) = Surface In BoundingBox {-4, -e, -e, 7, e, 3};
Physical Surface("symmetry_z", 6) = Surface In BoundingBox {-4, -e, -e, 7, 3, e};
Physical Volume("fluid", 1) = {3};
MeshSize{ PointsOf{ Volume{3}; } } = Min(grading * size, 1);
MeshSize{ PointsOf{ Surface{ball()}; } } = size;
