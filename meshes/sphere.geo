// A box of fluid around a ball. `size` is that of the cells on the ball, and they grow away from it.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.1, growth = 2.5 ];

radius = 0.5;
Box(1) = {-3, -2, -2, 7, 4, 4};
Sphere(2) = {0, 0, 0, radius};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

e = 1e-3;
body() = Surface In BoundingBox {-1, -1, -1, 1, 1, 1};
out() = Surface In BoundingBox {4 - e, -3, -3, 4 + e, 3, 3};
far() = Surface{:};
far() -= {body(), out()};
Physical Surface("body", 1) = body();
Physical Surface("far", 2) = far();
Physical Surface("out", 3) = out();
Physical Volume("fluid", 1) = {3};

Field[1] = MathEval;
Field[1].F = Sprintf("%g * (1 + %g * Max(Sqrt(x^2 + y^2 + z^2) - %g, 0))", size, growth, radius);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
