"""Meshes give the points that meshio reads from them."""

import gzip
import re
import struct
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

import hbs as package
from harness import TOP, compress, datasets, hbs, refused

SAMPLES = TOP / "tests/data/formats"
CORNERS = {"triangle": 3, "triangle6": 3, "quad": 4, "quad9": 4, "polygon": None}
WRITERS = [
    *((f"m.{end}", {"file_format": name, "binary": binary}) for end, name in
      [("msh", "gmsh22"), ("msh", "gmsh"), ("stl", "stl"), ("vtk", "vtk42"), ("vtk", "vtk"), ("vtu", "vtu"),
       ("ply", "ply")]
      for binary in (False, True)),
    ("m.vtu", {"compression": None}),
    ("m.vtu", {"compression": "lzma", "header_type": "UInt64"}),
]  # fmt: skip


def expected(mesh):
    faces = [(nodes, CORNERS[block.type]) for block in mesh.cells if block.type in CORNERS for nodes in block.data]
    sides = [zip(nodes[:corners], np.roll(nodes[:corners], -1), strict=True) for nodes, corners in faces]
    edges, points = dict.fromkeys(tuple(sorted(side)) for own in sides for side in own), mesh.points.astype(float)
    centres = [points[nodes].mean(axis=0) for nodes, _ in faces]
    return {"vertices": points, "faces": np.array(centres), "edges": points[list(edges),].mean(axis=1)}


def check(path, mesh=None):
    for at, points in expected(mesh or meshio.read(path)).items():
        found = package.read_points(path, at=at)
        assert found.shape == points.shape and np.allclose(found, points, rtol=0, atol=1e-15), (path, at)


def write(name, options, count=40):
    rng = np.random.default_rng(0)
    sizes = {"line": 2, "triangle": 3, "tetra": 4, "quad": 4, "triangle6": 6, "vertex": 1}
    # Without entities, meshio writes one type only in Gmsh's version 4.1.
    is_plain = options.get("file_format") in ("stl", "gmsh", "ply")
    cells = [(kind, np.argsort(rng.random((count, 30)))[:, :size].astype("i4")) for kind, size in sizes.items()]
    meshio.Mesh(rng.standard_normal((30, 3)), cells[1:2] if is_plain else cells).write(name, **options)
    return Path(name).read_bytes()


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("name, options", WRITERS)
def test_what_meshio_writes(name, options):
    content = write(name, options, 1500)
    check(name)
    Path("unnamed").write_bytes(gzip.compress(content) + bytes(99))
    check("unnamed", meshio.read(name))
    if not options.get("binary", True):
        for encoding, end in ("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("ascii", "\r"):
            Path("other").write_bytes(content.decode().replace("\n", end).encode(encoding))
            check("other", meshio.read(name))


@pytest.mark.filterwarnings("ignore:overflow")
def test_what_gmsh_and_vtk_write():
    for path in SAMPLES.glob("gmsh*"):
        check(path)
    corners = [[0, 0, 0], [1, 0, 0], [0, 1.5, 0], [0, 0, 2]]
    for path in SAMPLES.glob("vtk-*"):
        check(path, meshio.Mesh(corners, [("triangle", [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])]))


@pytest.mark.parametrize("name, options", WRITERS)
def test_a_cut_file_is_refused(name, options):
    content = write(name, options, 5)
    whole = package.read_points(name)
    # The last number of a text cannot show that it was cut.
    for length in range(1, len(content) - (4 if name == "m.ply" else 0), 3):
        Path(name).write_bytes(content[:length])
        try:
            assert np.array_equal(package.read_points(name, at="faces"), whole), length
        except ValueError as error:
            assert name in str(error)


@pytest.mark.parametrize("name, options", WRITERS)
def test_a_header_that_claims_too_much(name, options):
    content = write(name, options)
    if name == "m.stl":
        content = content[:80] + struct.pack("<I", 4_000_000_000) + content[84:] if options["binary"] else content[:-30]
    elif options == {"file_format": "gmsh", "binary": True}:
        content = content.replace(struct.pack("<Q", 30), struct.pack("<Q", 30 << 32), 3)
    else:
        content = re.sub(rb"\b30\b(?![.+-])", b"30000000000", content, count=3)
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match="truncated|damaged"):
        package.read_points(name)


def test_tags_in_any_order_and_meshes_of_lines():
    nodes = "$Nodes\n3\n90 0 0 0\n7 2 0 0\n4000000000 0 4 0\n$EndNodes\n"
    elements = "$Elements\n3\n1 15 0 7\n2 1 2 -1 1 7 90\n3 1 0 4000000000 7\n$EndElements\n"
    Path("m.msh").write_text(text := f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{elements}")
    for at in ("faces", "edges"):
        assert package.read_points("m.msh", at).tolist() == [[1, 0, 0], [1, 2, 0]]
    for old, new, cause in [("7 90", "7 91", "not there"), ("90 0", "7 0", "same tag"), ("2.2", "4", "version 4")]:
        Path("m.msh").write_text(text.replace(old, new))
        with pytest.raises(ValueError, match=cause):
            package.read_points("m.msh")


@pytest.mark.parametrize("binary", [False, True])
def test_ply_with_any_property(binary):
    names = ["scalar_Mean_curvature_(0.5)", "x", "normal.x", "2nd return", "y", "qualité"]
    values = np.array([[np.nan, i, np.inf, 1, i * i, np.nan] for i in range(3)], ">f4")
    head = f"ply\nformat {'binary_big_endian' if binary else 'ascii'} 1.0\nelement vertex 3\n"
    head += "".join(f"property float {name}\n" for name in names) + "end_header\n"
    text = "".join(" ".join(map(str, row)) + "\n" for row in values).replace("nan\n", "-nan(ind)\n")
    Path("p.ply").write_bytes(head.encode() + (values.tobytes() if binary else text.encode()))
    assert package.read_points("p.ply").tolist() == [[0, 0, 0], [1, 1, 0], [2, 4, 0]]


@pytest.mark.checked
def test_the_program():
    write("m.vtu", {})
    for at, n in ("vertices", 1), ("faces", 3), ("edges", 5):
        np.save("p.npy", points := package.read_points("m.vtu", at))
        a = np.eye(len(points))
        compress(a, "--rank 3 --points p.npy", "B.h5")
        assert f"its {at}" in compress(a, f"--rank 3 --points m.vtu --points-at {at}", n=n)["stdout"]
        assert datasets("A.h5")["order"] == datasets("B.h5")["order"]
    line = "compress --matrix A.npy --rank 3 --output A.h5 --points"
    refused(f"{line} m.vtu", 2, "30 vertices and 120 faces", "--points-at edges", n=2)
    refused(f"{line} m.vtu --points-at faces", 2, "120 faces")
    refused(f"{line} p.npy --points-at faces", 2, "no mesh")
    Path("c.toml").write_text('kernel = "gaussian"\nlength = 1\npoints = "m.vtu"\npoints-at = "faces"\n')
    hbs("skeletonize c.toml --tol 1e-3 --output A.h5")
    with h5py.File("A.h5") as stored:
        assert stored.attrs["size"] == 120
    assert "choose with --points-at" in compress(np.eye(4), f"--rank 3 --points {SAMPLES}/gmsh.stl")["stderr"]


XYZ = "0 0 0\n6 0 0\n6 6 0\n0 0 12\n"
VERTICES, SIDES, FACES = np.loadtxt(XYZ.splitlines()), [[3, 0, 0], [6, 3, 0]], [[4, 2, 0], [4, 2, 4]]
GRID = "# vtk DataFile Version 4.2\n\nASCII\nDATASET UNSTRUCTURED_GRID\n{}POINTS 4 float\n" + XYZ
PLY = "ply\nformat ascii 1.0\nelement vertex 4\n" + "".join(f"property float {axis}\n" for axis in "xyz")
OBJ = "".join(f"v {line}\n" for line in XYZ.splitlines())
GMSH = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
STRIPS = "element tristrips 1\nproperty list int int vertex_indices\nend_header\n"
EDGES = "element edge 2\nproperty int vertex1\nproperty uchar red\nproperty int vertex2\nend_header\n"
FIELDS = (
    "FIELD f 3\nmask 1 3 bit\n1 0 1\nany 1 2 variant\n6 1\n13 a%20b\nv 2 1 int\n1 2\nMETADATA\nCOMPONENT_NAMES\n\nv\n\n"
)
NODES = "4\n1 0 0 0 0 1\n2 6 0 0 1 1 0.5\n3 6 6 0 2 1 0.5 0.5\n4 0 0 12 3 1\n"
SMALL = {
    "polyhedron.vtk": (
        GRID.format("") + "CELLS 1 18\n17 4 3 0 1 2 3 0 1 3 3 0 2 3 3 1 2 3\nCELL_TYPES 1\n42\n",
        [[3, 1.5, 3]],
    ),
    "cloud.vtk": (GRID.format(""), VERTICES),
    "fields.vtk": (GRID.format(FIELDS), VERTICES),
    "names.vtk": (
        GRID.format("") + "METADATA\nCOMPONENT_NAMES\nx\n\nz\n\nCELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\n",
        FACES[:1],
    ),
    "curve.obj": (OBJ + "l 1 2/1 -2\n", SIDES),
    "exported.txt": ("o part\n" + OBJ + "f 1 2 3\nf 2 3 4\n", FACES),
    "curve.ply": (PLY + EDGES + XYZ + "0 9 1\n1 9 2\n", SIDES),
    "strips.ply": (PLY + STRIPS + XYZ + "8 0 1 2 3 -1 2 1 0\n", [*FACES, FACES[0]]),
    "cloud.msh": (GMSH + "$Nodes\n1\n7 1 2 3\n$EndNodes\n", [[1, 2, 3]]),
    "parametric.msh": (
        f"{GMSH}$ParametricNodes\n{NODES}$EndParametricNodes\n$Elements\n1\n1 2 0 2 3 4\n$EndElements\n",
        FACES[1:],
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_meshes_of_every_kind(name):
    Path(name).write_text(SMALL[name][0])
    assert np.array_equal(package.read_points(name), SMALL[name][1])


def test_gmsh_volumes_of_high_order():
    orders = range(3, 11)
    tetrahedra = zip(range(79, 84), (4 + 6 * (p - 1) for p in orders[3:]), strict=True)
    boxes = zip(range(99, 106), (8 + 12 * (p - 1) for p in orders[:-1]), strict=True)
    prisms = zip(range(106, 111), ((p + 1) ** 2 * (p + 2) // 2 for p in orders[2:-1]), strict=True)
    hollow_prisms = zip(range(111, 118), (6 + 9 * (p - 1) for p in orders[:-1]), strict=True)
    pyramids = zip(range(118, 125), (sum(k * k for k in range(p + 2)) for p in orders[:-1]), strict=True)
    hollow_pyramids = zip(range(125, 132), (5 + 8 * (p - 1) for p in orders[:-1]), strict=True)
    counts = dict([*tetrahedra, *boxes, *prisms, *hollow_prisms, *pyramids, *hollow_pyramids])
    nodes = "".join(f"{tag} {tag} 0 0\n" for tag in range(600))
    cells = "".join(f"1 {kind} 0 {' '.join(map(str, range(count)))}\n" for kind, count in counts.items())
    Path("m.msh").write_text(f"{GMSH}$Nodes\n600\n{nodes}$EndNodes\n$Elements\n{len(counts)}\n{cells}$EndElements\n")
    assert package.read_points("m.msh")[:, 0].tolist() == [(count - 1) / 2 for count in counts.values()]


@pytest.mark.parametrize("binary", [False, True])
def test_a_mesh_of_ansys_is_named(binary):
    meshio.Mesh(VERTICES, [("tetra", [[0, 1, 2, 3]])]).write("m.msh", "ansys", binary=binary)
    with pytest.raises(ValueError, match="ANSYS"):
        package.read_points("m.msh")
