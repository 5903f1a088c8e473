"""Write the files in this folder with Gmsh itself (`pip install gmsh`, then run this here).

The domain is the quarter ring 1 ≤ r ≤ 2, in 3D of height 1, in 1D its edge on the x axis. It is
in two physical groups. The boundary part r = 1 shares its tag and name with one of them.
"""

import gmsh

FILES = {
    "interval": (1, {}),
    "triangle": (2, {}),
    "quadrilateral": (2, {}),
    "tetrahedron": (3, {"Binary": 1}),
    "hexahedron": (3, {"Binary": 1}),
    "quadrilateral-8": (2, {"SecondOrderIncomplete": 1}),
    "hexahedron-20": (3, {"SecondOrderIncomplete": 1, "Binary": 1}),
    "triangle-binary": (2, {"Binary": 1}),
    "triangle-22": (2, {"MshFileVersion": 2.2}),
    "triangle-22-binary": (2, {"MshFileVersion": 2.2, "Binary": 1}),
    "triangle-all": (2, {"SaveAll": 1}),
    "triangle-parts": (2, {"NbPartitions": 2}),
    "triangle-22-parts": (2, {"MshFileVersion": 2.2, "NbPartitions": 2}),
    "triangle-22-all": (2, {"MshFileVersion": 2.2, "SaveAll": 1}),
    "triangle-parametric": (2, {"SaveParametric": 1}),
    "triangle-22-parametric": (2, {"MshFileVersion": 2.2, "SaveParametric": 1}),
    "triangle-binary-parametric": (2, {"Binary": 1, "SaveParametric": 1}),
    "triangle-22-binary-parametric": (2, {"MshFileVersion": 2.2, "Binary": 1, "SaveParametric": 1}),
    "triangle-22-binary-ghosts": (
        2,
        {"MshFileVersion": 2.2, "Binary": 1, "NbPartitions": 3, "PartitionCreateGhostCells": 1},
    ),
    "hexahedron.med": (3, {}),
    "triangle.inp": (2, {}),
    "hexahedron-20.inp": (3, {"SecondOrderIncomplete": 1}),
    "triangle-cubic": (2, {"ElementOrder": 3}),
}

for name, (d, options) in FILES.items():
    gmsh.initialize()
    model, geo, tensor = gmsh.model, gmsh.model.geo, name.startswith(("quad", "hex"))
    for x, y in (1, 0), (2, 0), (0, 2), (0, 1), (0, 0):
        geo.addPoint(x, y, 0)
    loop = [geo.addLine(1, 2), geo.addCircleArc(2, 5, 3)]
    loop += [geo.addLine(3, 4), geo.addCircleArc(4, 5, 1)]
    geo.addPlaneSurface([geo.addCurveLoop(loop)])
    for curve, nodes in zip(loop, (2, 3, 2, 3), strict=True):
        geo.mesh.setTransfiniteCurve(curve, nodes)
    geo.mesh.setTransfiniteSurface(1)
    if tensor:
        geo.mesh.setRecombine(2, 1)
    inner = {1: 1, 2: 4}.get(d) or geo.extrude([(2, 1)], 0, 0, 1, [1], recombine=tensor)[5][1]
    geo.synchronize()
    model.addPhysicalGroup(d, [1], 1, "ring")
    model.addPhysicalGroup(d, [1], 2, "Tonmergel ü")
    model.addPhysicalGroup(d - 1, [inner], 1, "ring")
    model.addPhysicalGroup(d - 1, [-inner], 5)
    for option, value in {"ElementOrder": 2, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model.mesh.generate(d)
    if "NbPartitions" in options:
        model.mesh.partition(options["NbPartitions"])
    gmsh.write(name if "." in name else f"{name}.msh")
    gmsh.finalize()
