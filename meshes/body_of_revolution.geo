// Half the section of a unit sphere in a much larger one, to be revolved around the x axis.
// `size` is that of the cells on the body. Stokes flow feels walls from far away, hence `far`.
DefineConstant[ size = 0.04, far = 1000 ];

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {0, 1, 0};
Point(4) = {-1, 0, 0};
Point(5) = {-far, 0, 0};
Point(6) = {0, far, 0};
Point(7) = {far, 0, 0};
Circle(1) = {2, 1, 3};
Circle(2) = {3, 1, 4};
Line(3) = {4, 5};
Circle(4) = {5, 1, 6};
Circle(5) = {6, 1, 7};
Line(6) = {7, 2};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Field[1] = MathEval;
Field[1].F = Sprintf("%g + 0.25 * Abs(Sqrt(x^2 + y^2) - 1)", size);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Physical Curve("body", 1) = {1, 2};
Physical Curve("axis", 2) = {3, 6};
Physical Curve("far", 3) = {4, 5};
Physical Surface("fluid", 1) = {1};
