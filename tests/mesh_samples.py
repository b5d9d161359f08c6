"""Small files of the text formats that meshers and toolboxes write. TEXT_SAMPLES are two boxes in a row."""

ABAQUS = """*Heading
** two instances of one part; the second is moved and turned
*Part, name=Brick
*Node
1, 0., 0., 0.
2, 1., 0., 0.
3, 1., 1., 0.
4, 0., 1., 0.
5, 0., 0., 1.
6, 1., 0., 1.
7, 1., 1., 1.
8, 0., 1., 1.
*Element, type=C3D8R, elset=Rock
7, 1, 2, 3, 4,
5, 6, 7, 8
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Brick
*End Instance
*Instance, name=B, part=brick
2., 0., 0.
2., 0., 0., 2., 0., 1., 90.
*End Instance
*Elset, elset=_lid, internal, instance=B, generate
7, 7, 1
*Elset, elset="both, nested"
A.rock, B.7
*Surface, type=ELEMENT, name=lid
_LID, S2
*Surface, name=end
B.Rock, S3
*End Assembly
"""

NETGEN = """mesh3d
dimension
2
geomtype
0
# surfnr bcnr domin domout np p1 p2 p3
surfaceelementsuv
2
 2 1 0 0 4 1 2 5 4 0 0 1 0 1 1 0 1
 3 2 0 0 4 2 3 6 5 1 0 2 0 2 1 1 1
volumeelements
0
edgesegmentsgi3
2
 4 1 -1 -1 0 1 0
 3 6 -1 -1 0 1 1
points
6
0 0 0
1 0 0
2 0 0
0 1 0
1 1 0
2 1 0
identifications
2
 6 4 1
 3 1 1
identificationtypes
1
 2
materials
2
1 béton armé
2 soil
bcnames
2
1\tleft
2\tend
endmesh
"""

XDMF = """<?xml version="1.0"?>
<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh" GridType="Uniform">
  <Topology TopologyType="Mixed" NumberOfElements="2">
    <DataItem Dimensions="11" NumberType="Int" Format="XML">5 0 1 4 3  3 4 1 2 5 4</DataItem></Topology>
  <Geometry GeometryType="XY"><DataItem Dimensions="6 2" Format="XML">0 0 1 0 2 0 0 1 1 1 2 1</DataItem></Geometry>
  <Attribute Name="K" Center="Cell"><DataItem Dimensions="2" Format="XML">0.5 1.5</DataItem></Attribute>
</Grid>
<Grid Name="facet_tags" GridType="Uniform">
  <xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
  <Topology TopologyType="PolyLine" NumberOfElements="1" NodesPerElement="2">
    <DataItem Dimensions="1 2" NumberType="Int" Format="XML">2 5</DataItem></Topology>
  <Attribute Name="f" Center="Cell"><DataItem Dimensions="1 1" NumberType="Int" Format="XML">4</DataItem></Attribute>
</Grid>
<Grid Name="cell_tags" GridType="Uniform">
  <xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>
  <Topology TopologyType="Quadrilateral" NumberOfElements="2">
    <DataItem Dimensions="2 4" NumberType="Int" Format="XML">1 2 5 4 0 1 4 3</DataItem></Topology>
  <Attribute Name="c" Center="Cell"><DataItem Dimensions="2 1" NumberType="Int" Format="XML">8 9</DataItem></Attribute>
</Grid>
</Domain></Xdmf>
"""

POINTS = [(x, y, z) for x in range(3) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
# As OpenFOAM wants them: the inner face first, each facing away from its owner. The last is at x = 2.
FACES = [
    [4, 5, 6, 7],
    [3, 2, 1, 0],
    *([4 * c + k, 4 * c + (k + 1) % 4, 4 * c + 4 + (k + 1) % 4, 4 * c + 4 + k] for c in (0, 1) for k in range(4)),
    [8, 9, 10, 11],
]
CELLS = [[0, 1, 2, 3, 4, 5], [0, 6, 7, 8, 9, 10]]


def lines(rows, before="", after="", base=0):
    """`{n}` stands for a row's number from 1, and `{size}` for its length."""
    rows = [
        (before + "{} " + after).format(" ".join(str(v + base) for v in row), n=n, size=len(row))
        for n, row in enumerate(rows, 1)
    ]
    return "\n".join(rows)


FVCA6 = f"""Mesh created by a script
Number of vertices
 12
Vertices 12
{lines(POINTS)}
Volumes->Faces 2
{lines(CELLS, "{size} ", base=1)}
Faces->Vertices 11
{lines(FACES, "{size} ", base=1)}
Edges 0
"""

NEPER = f"""***tess
 **format
   3.4
 **general
   3 standard
 **cell
  2
  *id
   5 9
  *ori
   rodrigues:active
   0 0 1
   0 1 0
 **vertex
 12
{lines(POINTS, "{n} ", "0")}
 **face
 11
{lines(FACES, "{n} {size} ", "4 1 2 3 -4  0 1 0 0  0 0 0 0 0", base=1)}
 **polyhedron
 2
   1 6 1 2 3 4 5 6
   2 6 -1 7 8 9 10 11
 **domain
  *face
   1
   1 4 1 2 3 4
     4 1 2 3 4
     plane
     4 2 1 0 0
     end
     1 11
***end
"""

GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
6
1 0 0 0
2 1 0 0
3 2 0 0
4 0 1 0
5 1 1 0
6 2 1 0
$EndNodes
$Elements
2
11 3 2 1 1 1 2 5 4
12 3 2 1 1 2 3 6 5
$EndElements
$Periodic
1
1 2 4
Affine 1 0 0 2 0 1 0 0 0 0 1 0 0 0 0 1
2
3 1
6 4
$EndPeriodic
$ElementData
1
"K"
1
0.0
3
0
1
2
12 1.5
11 0.5
$EndElementData
"""

FLUENT = """(0 "two squares")
(37 ((title "a \\" and a (")))
(2 2)
(10 (0 1 6 0 2))
(12 (0 1 2 0))
(13 (0 1 7 0))
(10 (1 1 6 1 2)(
0 0
1 0
2 0
0 1
1 1
2 1))
(12 (2 1 2 1 3))
(13 (3 1 1 2 2)(
2 5 1 2))
(13 (4 2 6 3 2)(
1 2 1 0
5 4 1 0
4 1 1 0
2 3 2 0
6 5 2 0))
(13 (5 7 7 5 2)(
3 6 2 0))
(45 (2 fluid air)())
(45 (3 interior inside)())
(45 (4 wall walls)())
(45 (5 pressure-outlet end)())
"""

TEXT_SAMPLES = {"m.inp": ABAQUS, "m.vol": NETGEN, "m.xdmf": XDMF, "m.tess": NEPER}
TEXT_SAMPLES |= {"m.msh": GMSH, "fvca.msh": FVCA6, "fluent.msh": FLUENT}

STEP = """-- two columns; the second is thrown down by half a cell
SPECGRID
 2 1 2 1 F /
COORD
 0 0 0 0 0 9  1 0 0 1 0 9  2 0 0 2 0 9
 0 1 0 0 1 9  1 1 0 1 1 9  2 1 0 2 1 9 /
ZCORN
 2*0 2*0.5 2*0 2*0.5  2*1 2*1.5 2*1 2*1.5
 2*1 2*1.5 2*1 2*1.5  2*2 2*2.5 2*2 2*2.5 / the rest of this line is a comment
PERMX
 10 20 2*30 /
"""
ECLIPSE_EDITS = """
ACTNUM
 0 3*1 /
EQUALS
 'SATNUM' 1 /
 SATNUM 2  1 2 1 1 2 2 /
/
COPY
 PERMX PERMZ /
/
MULTIPLY
 'PERMZ' 0.1 4* 2 2 /
/
FAULTS
 'main--fault' 1 1 1 1 1 2 'X' /
/
MAPAXES
 0 1 0 0 1 0 /
"""
