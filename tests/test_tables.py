"""Labels, text and other columns beside the numbers, and the points in tables and meshes."""

import csv
import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hbs as package
import writers
from harness import compress, dense, hbs, refused
from oracles import bisection_order, error, gaussian

B = np.array([[1.5, -2], [2.5, 4], [3.5, 0.25]])
LABELLED = {
    ",b\n2,1.5\n0,2.5\n1,3.5\n": "labels",
    '"b"\n"1" 1.5\n"2" 2.5\n"3" 3.5\n': "labels",
    '"","a","b"\n"7",1.5,-2\n"3",2.5,4\n"5",3.5,0.25\n': "labels",
    '"a" "b"\n"New York" 1.5 -2\n"St. Louis, MO" 2.5 4\n"Rome" 3.5 0.25\n': "labels",
    '"a";"b"\n"1";1,5;-2\n"2";2,5;4\n"3";3,5;0,25\n': "labels",
    '"3" 1.5\n"1" 2.5\n"2" 3.5\n': "labels",
    "a b\n31 1.5 -2\n17 2.5 4\n5 3.5 0.25\n": "labels",
    "\ta\tb\n2\t1.5\t-2\n0\t2.5\t4\n1\t3.5\t0.25\n": "labels",
    ",0,1\nu,1.5,-2\nv,2.5,4\nw,3.5,0.25\n": "labels",
    ",a,b\n-,m,s\n2,1.5,-2\n0,2.5,4\n1,3.5,0.25\n": "labels",
    ",b,c\n2,1.5,\n0,2.5,\n1,3.5,\n": "labels",
    "a,b,\n1.5,-2,2\n2.5,4,0\n3.5,0.25,1\n": "labels",
    ",,b\n0,7,1.5\n0,8,2.5\n1,7,3.5\n": "labels",
    "ID,b\n10,1.5\n20,2.5\n30,3.5\n": "labels",
    "a,kind,b\n1.5,cat,-2\n2.5,NA,4\n3.5,,0.25\n": "text",
    "a,b,remark\n1.5,-2,\n2.5,4,see a.txt\n3.5,0.25\n": "text",
    "Results\nleft 1.5 -2\nright 2.5 4\nmiddle 3.5 0.25\n": "text",
    "point 1,1.5\npoint 2,2.5\npoint 3,3.5\n": "text",
    "city\tb\nNew York\t1.5\nParis, Texas\t2.5\nRome\t3.5\n": "text",
    "day;b\n01.02.2026;1,5\n02.02.2026;2,5\n03.02.2026;3,5\n": "text",
    "2026-01-01 12:00,1.5\n2026-01-02 12:00,2.5\n2026-01-03 12:00,3.5\n": "text",
    "Results\n1.5 -2\n2.5 4\n3.5 0.25\n": None,
}


def test_labels_and_text_beside_a_right_hand_side():
    compress(np.eye(3))
    for text, skipped in LABELLED.items():
        Path("b.csv").write_text(text)
        said = hbs("solve A.h5 b.csv --output x.npy")["stdout"]
        assert error(np.load("x.npy"), B if "0.25" in text or "0,25" in text else B[:, 0]) < 1e-14, text
        assert skipped in said if skipped else "skipped" not in said, text
    # These are numbers, whole or damaged.
    Path("b.csv").write_text("a,b\n1,7\n2,8\n3,9\n")
    hbs("solve A.h5 b.csv --output x.npy")
    assert error(np.load("x.npy"), [[1, 7], [2, 8], [3, 9]]) < 1e-14
    for text in ("1.5,2\n2.5,two\n3.5,4\n", "1.5,2%\n2.5,3%\n3.5,4%\n", "1.5,NA\n2.5,NA\n3.5,NA\n"):
        Path("b.csv").write_text(text)
        refused("solve A.h5 b.csv --output x.npy", 2, "is not a number")


XYZ = gaussian((40, 3))
IDS, COLOURS = np.arange(1, 41), np.random.default_rng(0).integers(0, 256, (40, 3))


def ordered_by(points, options, **launch):
    """The report, after a check that the stored order is that of these points."""
    report = compress(np.eye(len(points)), f"--rank 2 {options}", **launch)
    assert np.array_equal(h5py.File("A.h5")["order"][:], bisection_order(points)), options
    return report


def table(header, *columns, delimiter=","):
    cells = np.column_stack([np.asarray(column).astype(str) for column in columns])
    Path("p.csv").write_text(header + "".join(delimiter.join(row) + "\n" for row in cells))


@pytest.mark.parametrize(
    "header, columns, delimiter, said",
    [
        ("id,x,y,z\n", [IDS, XYZ], ",", "columns x, y, z"),
        ("R,G,B,Z,Y,X,remark\n", [COLOURS, XYZ[:, ::-1], ["NA", 1, "", "nan"] * 10], ",", "columns X, Y, Z"),
        ("weight;x [m];y [m];z [m]\n", [99 * XYZ[::-1, 0], XYZ], ";", "columns x m, y m, z m"),
        ("# x y z r g b\n", [XYZ, COLOURS], " ", "columns x, y, z"),
        ("", [IDS, XYZ], " ", "columns 1, 2, 3, without column 0, which counts the rows"),
        ("", [XYZ, IDS - 1, ["wall"] * 40], ",", "columns 0, 1, 2, without column 3"),
        ("node,east,north,up\n", [IDS[::-1], XYZ], ",", "columns east, north, up"),
        ("40\na molecule\n", [["C", "Na"] * 20, XYZ], " ", "columns 1, 2, 3"),
    ],
)
def test_the_coordinates_in_a_table(header, columns, delimiter, said):
    table(header, *columns, delimiter=delimiter)
    report = ordered_by(XYZ, "--points p.csv", n=3)
    assert report["stdout"].count(said) == 1 and not report["warnings"]


def test_choosing_the_columns():
    table("", XYZ, COLOURS), np.save("p.npy", np.c_[IDS, XYZ, COLOURS, np.full(40, np.nan)])
    report = ordered_by(np.c_[XYZ, COLOURS], "--points p.csv")
    assert "--point-columns 0,1,2" in report["stderr"] and report["warnings"][0]["kind"] == "doubtful_input"
    assert not ordered_by(XYZ, "--points p.csv --point-columns 0,1,2")["warnings"]
    ordered_by(XYZ, "--points p.npy --point-columns 1,2,3", n=5)
    ordered_by(np.c_[IDS, XYZ], "--points p.npy --point-columns 0,1,2,3")
    table("x,y,Lon,Lat\n", COLOURS[:, :2], XYZ[:, :2])
    for value in ('"lon, lat"', '["Lon", "Lat"]', "[2, 3]"):
        Path("c.toml").write_text(f'points = "p.csv"\npoint-columns = {value}')
        ordered_by(XYZ[:, :2], "c.toml")
    line = "compress --matrix A.npy --rank 2 --output B.h5"
    refused(f"{line} --points p.csv --point-columns x,z", 2, '"z"', "x, y, Lon, Lat", n=2)
    refused(f"{line} --points p.npy --point-columns 1,8", 2, "8 columns")
    refused(f"{line} --points p.npy --point-columns 1,1", 2, "twice")
    refused(f"{line} --points p.npy", 2, "NaN", "column 7")
    refused(f"{line} --point-columns 1", 2, "--points")


def test_integer_coordinates_are_no_ids():
    shuffled = np.random.default_rng(0).permutation(40)
    for points in (IDS[:, None], np.c_[shuffled, 0 * IDS], np.c_[IDS // 8, IDS % 8]):
        np.save("p.npy", points)
        assert "without" not in ordered_by(points, "--points p.npy", n=2)["stdout"]


@pytest.mark.parametrize(
    "name, encoding",
    [("m.obj", "ascii"), ("m.off", "ascii")]
    + [("m.ply", encoding) for encoding in ("ascii", "binary_little_endian", "binary_big_endian")],
)
def test_meshes(name, encoding):
    faces = [np.random.default_rng(seed).permutation(39)[: 3 + seed % 2] for seed in range(55)]
    writers.mesh(name, XYZ, faces, encoding)
    assert "vertices" in ordered_by(XYZ, f"--points {name}", n=2)["stdout"]
    Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    assert "centres" in ordered_by(np.array([XYZ[face].mean(0) for face in faces]), f"--points {name}.gz")["stdout"]
    line = f"compress --problem bie --rank 2 --output B.h5 --points {name} --size"
    refused(f"{line} 41", 2, "40 vertices and 55 faces")
    refused(f"compress --matrix {name} --rank 2 --output B.h5", 2, "--points")
    writers.mesh(name, XYZ, [*faces, [0, 1, 999]], encoding)
    refused(f"{line} 56", 2, "face 55")


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("label", ["Leeds, UK", "61 m, 29 m", "a;b", "a\tb", "a;1", "site #3; 2,5", "x (1,2)"])
def test_labels_with_delimiters(label, delimiter):
    for points in [[1.5, 2.5], [3.5, 1.5], [0.5, 0.5]], [[1, 7], [30, 1], [5, 5]]:
        for labels in [label, "b", "c"], ["b", "c", label], [label] * 3:
            for head in [["name", "x", "y"]], []:
                if head or labels[1] != label:
                    with open("p.csv", "w", newline="") as file:
                        rows = [[name, *point] for name, point in zip(labels, points, strict=True)]
                        csv.writer(file, delimiter=delimiter).writerows(head + rows)
                    assert package.read_points("p.csv").tolist() == points, Path("p.csv").read_text()


def test_a_row_of_totals_among_points():
    Path("p.csv").write_text("name,x,y\nfirst,1.5,2.5\nsecond,3.5,0.5\nTotal:,5.0,3.0\n")
    with pytest.warns(package.AccuracyWarning, match='last row, "Total:"'):
        assert package.read_points("p.csv").shape == (3, 2)


KERNEL = "skeletonize --kernel exponential --length 2 --points p.csv --tol 1e-12 --output A.h5"


@pytest.mark.parametrize(
    "header, columns, options",
    [
        *((f"{header}\n", [XYZ], "") for header in ("easting,northing,z", "x1,x2,y", "0,1,2")),
        ("x,y,depth\n", [XYZ], "--point-columns x,y,depth"),
        ("id,x,y,z,Red,green,blue,nx,ny,normal_z\n", [IDS, XYZ, COLOURS, XYZ[::-1]], ""),
        ("", [IDS, XYZ], ""),
        ("id,x,y,z\n", [1.0 * IDS, XYZ], ""),
        ("0,1\n", [XYZ[:, :2]], "--size 40"),
    ],
)
def test_the_coordinates_of_a_kernel(header, columns, options):
    table(header, *columns)
    points = XYZ[:, : 2 if "size" in options else 3]
    assert not hbs(f"{KERNEL} {options}", n=2)["stderr"].count("coordinates")
    assert error(dense(), np.exp(-cdist(points, points) / 2)) < 1e-11


@pytest.mark.parametrize(
    "header, columns, cause",
    [
        ("x,y,depth\n", [XYZ], "--point-columns x,y"),
        ("x,y,z,t\n", [XYZ, COLOURS[:, 0]], "under t"),
        ("x,y,r\n", [XYZ], "under r"),
        ("", [XYZ, COLOURS], "--point-columns 0,1,2"),
        ("day,depth\n", [IDS, XYZ[:, 0]], "counts the rows"),
        ("", [XYZ.T], "Transpose"),
        ("0,1\n", [XYZ[:, :2]], "pandas"),
        ("0\n", [XYZ[:, :1]], "pandas"),
    ],
)
def test_a_kernel_guesses_no_coordinate(header, columns, cause):
    table(header, *columns)
    refused(KERNEL, 2, cause, n=2)


def test_the_heading_of_pandas_over_other_tables():
    table("0,1,2\n", XYZ)
    assert np.array_equal(package.read_points("p.csv"), XYZ)
    ordered_by(XYZ, "--points p.csv")
    hbs("apply A.h5 p.csv --output y.npy")
    assert error(np.load("y.npy"), XYZ) < 1e-13
    ordered_by(np.r_[[[0, 1, 2]], XYZ], "--points p.csv")
    table("0,1,2\n", XYZ[:3])
    hbs("compress --matrix p.csv --tol 1e-13 --output A.h5")
    assert error(dense(), XYZ[:3]) < 1e-13
    table("0\n", XYZ[:3, 0])
    refused("apply A.h5 p.csv --output y.npy", 2, "4 rows", "pandas")
