// The cross-section of a heat sink on a graphite pad, in metres. Mesh it with: gmsh -2 heat_sink.geo

mm = 1e-3;
fins = 7;  pitch = 8 * mm;  thickness = 2 * mm;  height = 25 * mm;
base = 5 * mm;  pad = 1 * mm;  chip = 20 * mm;
half = ((fins - 1) * pitch + thickness) / 2;
h = 4 * mm;
Mesh.MshFileVersion = 4.1;

// The pad, between the chip and the base.
Point(1) = {-chip / 2, -pad, 0, h / 2};  Point(2) = {chip / 2, -pad, 0, h / 2};
Point(3) = {chip / 2, 0, 0, h / 4};      Point(4) = {-chip / 2, 0, 0, h / 4};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};

// The outline of the metal, from the left end of the base over each fin to the right end.
Point(10) = {-half, 0, 0, h};
p = 10;
For k In {0 : fins - 1}
  x = -half + k * pitch;
  If (k > 0) p++; Point(p) = {x, base, 0, h / 2}; EndIf
  p++; Point(p) = {x, base + height, 0, h};
  p++; Point(p) = {x + thickness, base + height, 0, h};
  If (k < fins - 1) p++; Point(p) = {x + thickness, base, 0, h / 2}; EndIf
EndFor
p++; Point(p) = {half, 0, 0, h};
For k In {10 : p - 1}
  Line(k) = {k, k + 1};
EndFor
Line(5) = {p, 3};  Line(6) = {4, 10};

Curve Loop(1) = {1:4};                 Plane Surface(1) = {1};
Curve Loop(2) = {10 : p - 1, 5, 3, 6}; Plane Surface(2) = {2};

Physical Surface("pad", 1) = {1};
Physical Surface("metal", 2) = {2};
Physical Curve("chip", 1) = {1};
Physical Curve("fins", 2) = {10 : p - 1};
