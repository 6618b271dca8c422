// A spherical core inside an ellipsoid that is off centre.
SetFactory("OpenCASCADE");
DefineConstant[ size = 0.08, core = 0.3 ];

Sphere(1) = {0, 0, 0, 1};
Dilate {{0, 0, 0}, {0.8, 0.6, 0.5}} { Volume{1}; }
Translate {0.06, 0, 0} { Volume{1}; }
Sphere(2) = {0, 0, 0, core};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

box = core * 1.01;
inner() = Surface In BoundingBox {-box, -box, -box, box, box, box};
outer() = Surface{:};
outer() -= inner();
Physical Surface("core", 1) = inner();
Physical Surface("outer", 2) = outer();
Physical Volume("domain", 1) = {3};
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
