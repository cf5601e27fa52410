"""Files as users save them give the same result as clean ones, or a message."""

import zipfile
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import oracles
from harness import compress, datasets, dense, hbs, refused, write_h5
from oracles import error, gaussian

X = np.array([[1.5, -2], [0.25, 4], [-3, 0.001]])
Z = np.array([[1 + 2j, -0.5j], [3, -4 - 1e-3j], [0, 2.5 + 1j]])


@pytest.fixture
def read():
    """Reads three rows, by applying the identity."""
    compress(np.eye(3))

    def read(name, **launch):
        hbs(["apply", "A.h5", name, "--output", "out.npy"], **launch)
        return np.load("out.npy")

    return read


def test_npy(read):
    for array, kinds in [
        (X, ["<f8", ">f8", "<f4", ">f4"]),
        (Z, ["<c16", ">c16", "<c8"]),
        (X * 4, ["i1", ">i2", "<i4", ">i8"]),
    ]:
        for kind in kinds:
            for order in "CF":
                np.save("x.npy", saved := np.asarray(array.astype(kind), order=order))
                assert error(read("x.npy"), saved.astype(complex)) < 1e-14
    np.save("x.npy", np.array([[1, 0, 200]], "u1"))
    assert error(read("x.npy", n=2), [[1], [0], [200]]) < 1e-14
    np.save("x.npy", np.eye(40, dtype="f4"))
    assert "single precision" in hbs("compress --matrix x.npy --tol 1e-9 --output B.h5")["stderr"]


TEXTS = {
    "1.5,-2\n0.25,4\n-3,1e-3": X,
    "Messung é 2026\r\n\r\nx;y\r\n1,5;-2\r\n0,25;4\r\n-3;1,0E-3\r\n;\r\n": X,
    "# note\n 1.5D0\t-2.0d+00 ! first\n\n0.25\t4\n-3\t1.0D-3\n% end\n": X,
    '"a","b"\r"1.5","-2"\r"0.25","4"\r"−3","0.001"\r': X,
    ",0,1\n0,1.5,-2\n1,0.25,4\n2,-3,0.001\n": X,
    "1,5\t-2\n0,25\t4\n-3\t0,001\n": X,
    "[[ 1.5 -2. ]\n [ 0.25 4. ]\n [-3. 0.001]]": X,
    " (1+2j)  (-0-5e-1j)\n (3+0j) (-4-1e-3j)\n (0+0j) (2.5+1j)": Z,
    "1.0 + 2.0i  0.0 - 0.5i\n3.0 + 0.0i  -4.0 - 0.001i\n0.0 + 0.0i  2.5 + 1.0i": Z,
    "1+2i,-0.5i\n3,-4-0.001i\n0,2.5+1i": Z,
    "(1.0,2.0) (0.0,-0.5)\n(3.0,0.0) ( -4.0, -1.0D-3)\n(0,0) (2.5,1)": Z,
    "[1. +2.j 3. +0.j 0. +0.j]": Z[:, 0],
    "1.5, 0.25, -3\n": X[:, 0],
    "v\n1,5\n0,05\n-3\n": [1.5, 0.05, -3],
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text(read, encoding):
    for text, expected in TEXTS.items():
        Path("mes données.csv").write_bytes(text.encode(encoding))
        assert error(read("mes données.csv"), expected) < 1e-14, text


BANNER = "%%MatrixMarket matrix "
REFUSALS = [
    ("x.csv", "1,5\n2,25\n3,75\n", "decimal comma"),
    ("x.csv", "1.234,5;1\n2;2\n3;3\n", "thousands"),
    ("x.csv", "1.0,2\n3\n4,5\n", "line 2"),
    ("x.csv", "1.0,,2\n3,4,5\n4,5,6\n", "empty cell"),
    ("x.txt", "1\n#N/A\n3\n4\n", "line 2"),
    ("x.csv", "town,load\nBern,#DIV/0!\nRome,1.5\nOslo,2.5\n", "line 2"),
    ("x.txt", "1.0e+03 *\n1\n2\n3\n", "line 1"),
    ("x.txt", "~1\n2\n3\n4\n", "line 1"),
    ("x.csv", "ca. 1,2.5\n1,2.0\n3,4\n5,6\n", "line 1"),
    ("x.tsv", "\t1\n2\t\n3\t\n", "empty cell"),
    ("x.txt", "1\nnan\n3\n", "NaN"),
    ("x.txt", "only words\n", "no numbers"),
    ("x.npy", "1\n2\n3\n", "format"),
    ("x.mtx", BANNER + "coordinate real general\n3 1 2\n1 1 5\n", "1 of its 2"),
    ("x.mtx", BANNER + "coordinate real general\n3 1 1\n0 1 5\n", "counts from 1"),
    ("x.mtx", BANNER + "coordinate real symmetric\n3 3 2\n1 2 5\n2 1 5\n", "one triangle"),
]


def test_ambiguous_and_broken_files(read):
    for name, text, cause in REFUSALS:
        Path(name).write_text(text)
        refused(f"apply A.h5 {name} --output y.npy", 2, name, cause)
    write_h5("two.h5", a=X, b=X)
    zipfile.ZipFile("x.xlsx", "w").close()
    np.save("cut.npy", X)
    Path("cut.npy").write_bytes(Path("cut.npy").read_bytes()[:-1])
    for name, cause in [("two.h5", "two.h5:/a"), ("x.xlsx", "zip archive"), ("cut.npy", "truncated")]:
        refused(f"apply A.h5 {name} --output y.npy", 2, cause)


def test_matrix_market():
    g = gaussian((9, 9), True) * (gaussian((9, 9), seed=1) > 0)
    cases = [
        (g, "general"),
        (g.real + g.real.T, "symmetric"),
        (g - g.T, "skew-symmetric"),
        (g + g.conj().T, "hermitian"),
    ]
    for a, symmetry in [*cases, ((9 * g.real).astype(int), "general")]:
        for form in (a, sp.coo_matrix(a)):
            scipy.io.mmwrite("a.mtx", form, symmetry=symmetry)
            Path("a.mtx").write_bytes(Path("a.mtx").read_text().upper().replace("\n", "\r\n\r\n").encode("utf-8-sig"))
            hbs("compress --matrix a.mtx --rank 9 --output A.h5")
            assert error(dense(), a) < 1e-14
    Path("a.mtx").write_text(BANNER + "coordinate pattern symmetric\n% twice\n2 2 3\n2 1\n1 1\n2 1\n")
    hbs("compress --matrix a.mtx --rank 2 --output A.h5", n=3)
    assert error(dense(), [[1, 2], [2, 0]]) < 1e-14


def test_hdf5_and_matlab(read):
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("deep/er/x", data=Z.astype("c8"), chunks=(2, 1), compression="gzip", shuffle=True)
    assert error(read("x.h5", n=2), Z) < 1e-7
    write_h5("x.h5", a=X.astype(">f8"), b=np.array([1, 2, 3], "i2"))
    assert error(read("x.h5:/a"), X) < 1e-14 and error(read("x.h5:b"), [1, 2, 3]) < 1e-14
    hdf5storage.savemat("x.mat", {"z": Z, "row": X[:, :1].T, "square": Z @ X.T})
    for name, expected in [("z", Z), ("row", X[:, :1]), ("square", Z @ X.T)]:
        assert error(read(f"x.mat:/{name}", n=2), expected) < 1e-14
    columns = sp.csc_matrix(np.triu(X @ X.T))
    with h5py.File("s.mat", "w", userblock_size=512) as file:
        file.create_group("S").attrs["MATLAB_sparse"] = np.uint64(3)
        file["S/data"], file["S/ir"], file["S/jc"] = (
            columns.data,
            columns.indices.astype("u8"),
            columns.indptr.astype("u8"),
        )
    assert error(read("s.mat"), columns.toarray()) < 1e-14


@pytest.mark.parametrize("vectors", [X, Z, Z[:, 0]])
def test_results(read, vectors):
    np.save("x.npy", vectors)
    readers = {
        "h5": lambda name: h5py.File(name)["result"][:],
        "mtx": lambda name: scipy.io.mmread(name).reshape(vectors.shape),
        "csv": lambda name: np.loadtxt(name, vectors.dtype, delimiter=","),
        "dat": lambda name: np.loadtxt(name, vectors.dtype),
    }
    for extension, reader in readers.items():
        hbs(f"apply A.h5 x.npy --output y.{extension}", n=2)
        assert np.array_equal(reader(f"y.{extension}"), read("x.npy"))
        assert error(read(f"y.{extension}").reshape(vectors.shape), vectors) < 1e-14


def test_sketches():
    a = oracles.kernel(200, True)
    omega, psi = gaussian((2, 200, 60), True)
    sketch = {"omega": omega, "y": a @ omega, "psi": psi, "z": a.conj().T @ psi}
    write_h5("clean.h5", **sketch)
    write_h5("turned.h5", **{name.upper(): array.T.copy() for name, array in sketch.items()})
    hdf5storage.savemat("matlab.mat", {name.title(): array for name, array in sketch.items()})
    with h5py.File("group.h5", "w") as file:
        for name, array in sketch.items():
            file.create_dataset(f"run/1/{name}", data=array, chunks=(7, 11), compression="gzip")
    hbs("compress --sketch clean.h5 --rank 20 --output A.h5")
    for name in ("turned.h5", "matlab.mat", "group.h5", "group.h5:/run/1"):
        hbs(f"compress --sketch {name} --rank 20 --output B.h5", n=2)
        assert datasets("B.h5") == datasets("A.h5")


def test_the_attribute_size_settles_a_wide_sketch():
    a, omega = oracles.covariance(gaussian((20, 1))), gaussian((20, 60))
    write_h5("S.h5", omega=omega, y=a @ omega)
    with h5py.File("S.h5", "a") as file:
        file.attrs["size"] = 20
    hbs("compress --sketch S.h5 --hermitian --rank 20 --output A.h5")
    assert error(dense(), a) < 1e-14


def test_text_that_is_not_utf_8(read):
    Path("x.csv").write_bytes("Größe;µ\nÅ;1,5\nÜ1;0,25\nété;-3\n".encode("cp1252"))
    assert error(read("x.csv"), X[:, 0]) < 1e-14
    Path("x.csv").write_bytes("\ufeff1.5\n0.25\n-3".encode("utf-16-be"))
    assert error(read("x.csv"), X[:, 0]) < 1e-14
    for text, encoding, cause in (
        ("1,–1.5\n2,–2.5\n3,–3e5", "cp1252", "not UTF-8"),
        ("1\n2\n3", "utf-16-be", "order mark"),
    ):
        Path("x.csv").write_bytes(text.encode(encoding))
        refused("apply A.h5 x.csv --output y.npy", 2, cause)
    Path("c.toml").write_bytes('# Größe\noutput = "#été.h5"'.encode("cp1252"))
    refused("compress c.toml --problem bie --size 9 --rank 2", 2, "line 2 is not UTF-8")
