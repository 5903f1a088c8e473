// An invented valley aquifer, in metres. Mesh it with: gmsh -2 groundwater.geo

h = 110;
Mesh.ElementOrder = 2;
Mesh.MshFileVersion = 4.1;

// Four lines from west to east: the river, two changes of sediment, and the foot of the hills.
Point(1) = {0, 120, 0, h};      Point(2) = {450, 20, 0, h};     Point(3) = {1000, 170, 0, h};
Point(4) = {1500, 30, 0, h};    Point(5) = {2000, 110, 0, h};
Point(6) = {0, 380, 0, h};      Point(7) = {600, 360, 0, h};    Point(8) = {1300, 470, 0, h};
Point(9) = {2000, 400, 0, h};
Point(10) = {0, 760, 0, h};     Point(11) = {800, 800, 0, h};   Point(12) = {1400, 900, 0, h};
Point(13) = {2000, 820, 0, h};
Point(14) = {0, 950, 0, h/2};   Point(15) = {260, 990, 0, h};   Point(16) = {420, 1200, 0, h/2};
Point(17) = {1000, 1120, 0, h}; Point(18) = {1550, 1220, 0, h}; Point(19) = {2000, 1100, 0, h};
Spline(1) = {1:5};    Spline(2) = {6:9};    Spline(3) = {10:13};
Spline(4) = {14:16};  Spline(5) = {16:19};
Line(6) = {1, 6};     Line(7) = {6, 10};    Line(8) = {10, 14};
Line(9) = {5, 9};     Line(10) = {9, 13};   Line(11) = {13, 19};

// A shaft well of radius 2 m: a hole in the mesh.
x = 1250; y = 660; r = 2;
Point(20) = {x, y, 0};
Point(21) = {x + r, y, 0, r/2}; Point(22) = {x, y + r, 0, r/2};
Point(23) = {x - r, y, 0, r/2}; Point(24) = {x, y - r, 0, r/2};
Circle(12) = {21, 20, 22};      Circle(13) = {22, 20, 23};
Circle(14) = {23, 20, 24};      Circle(15) = {24, 20, 21};

// Cells grow with the distance from the well.
Field[1] = MathEval;
Field[1].F = Sprintf("0.45 * Sqrt((x - %g)^2 + (y - %g)^2)", x, y);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMax = h;

Curve Loop(1) = {1, 9, -2, -6};      Plane Surface(1) = {1};
Curve Loop(2) = {2, 10, -3, -7};     Curve Loop(3) = {12:15};  Plane Surface(2) = {2, 3};
Curve Loop(4) = {3, 11, -5, -4, -8}; Plane Surface(3) = {4};

Physical Surface("gravel", 1) = {1};
Physical Surface("sand", 2) = {2};
Physical Surface("silt", 3) = {3};
Physical Curve("river", 1) = {1};
Physical Curve("lake", 2) = {4};
Physical Curve("hills", 3) = {5};
Physical Curve("well", 4) = {12:15};
