"""Matrices from MATLAB, Octave, SciPy and the public collections are read as those read them."""

import bz2
import gzip
import re
import struct
import subprocess
import tarfile
import zipfile
import zlib
from fractions import Fraction
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import hbs as package
import writers
from harness import TOP, datasets, hbs, refused, run, with_petsc4py, write_h5
from oracles import error, gaussian, kernel

Z = gaussian((12, 12), True) * (gaussian((12, 12), seed=1) > -0.3)
A = Z.real.copy()


def check(name, expected, **launch):
    report = hbs(f"compress --matrix {name} --rank 12 --output out.h5", **launch)
    assert error(package.load("out.h5") @ np.eye(12), expected) < 1e-14, name
    assert report["scalar"] == ("c64" if np.iscomplexobj(expected) else "f64")
    return report


def refuse(name, *causes, **launch):
    return refused(f"compress --matrix {name} --rank 12 --output out.h5", 2, name.split(":")[0], *causes, **launch)


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_matlab(options):
    for a in (A, Z):
        for form in (a, sp.csc_matrix(a)):
            scipy.io.savemat("a.mat", {"title": "not numbers", "a": form}, **options)
            assert not check("a.mat", a, n=1 + (a is Z))["warnings"]
    for a in (A.astype("f4"), (9 * A).astype("i2"), abs(9 * A).astype("u1"), (9 * A).astype("i8"), A > 0):
        scipy.io.savemat("a.mat", {"a": a}, **options)
        assert ("single precision" in check("a.mat", 1.0 * a.astype(float))["stderr"]) == (a.dtype == "f4")
    scipy.io.savemat("two.mat", {"a": A, "ab": sp.csc_matrix(Z), "b": np.ones((12, 3))}, **options)
    refuse("two.mat", "a (12 x 12), ab (12 x 12), b (12 x 3)", "two.mat:a")
    refuse("two.mat:c", "named c", "b (12 x 3)")
    check("two.mat:ab", Z), check("two.mat:/a", A)
    Path("cut.mat").write_bytes(Path("two.mat").read_bytes()[:-9])
    refuse("cut.mat", "truncated")


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_structs_and_cells(compressed):
    problem = {"name": "demo", "A": sp.csc_matrix(A), "id": 7, "b": A[:, :1], "aux": {"M": Z}}
    scipy.io.savemat("p.mat", {"Problem": problem}, do_compression=compressed)
    check("p.mat:Problem.aux.M", Z), check("p.mat:Problem/aux", Z), check("p.mat:Problem", A), check("p.mat", A)
    # The matrix is no default for a right-hand side.
    refused("solve out.h5 p.mat --output x.npy", 2, "Problem.b (12 x 1)")
    hbs("solve out.h5 p.mat:Problem.b --output x.npy")
    assert error(np.load("x.npy"), np.eye(12, 1)) < 1e-11
    cells = np.empty(3, object)
    cells[:] = ["text", np.ones((2, 3, 4)), sp.csc_matrix(A > 0)]
    scipy.io.savemat("c.mat", {"c": cells}, do_compression=compressed)
    check("c.mat:c{3}", 1.0 * (A > 0))
    refuse("c.mat", "c{2} (2 x 3 x 4)"), refuse("c.mat:c{2}", "3 dimensions")


def test_other_files_named_mat():
    writers.big_endian_matlab("big.mat", np.rint(99 * A))
    check("big.mat", scipy.io.loadmat("big.mat")["a"].astype(float))
    np.savetxt("text.mat", A)
    check("text.mat", A)
    hdf5storage.savemat("new.mat", {"Problem": {"name": "demo", "A": A, "b": A[:, :2]}})
    check("new.mat", A), check("new.mat:Problem.A", A)


@pytest.mark.parametrize("binary", [False, True])
def test_octave(binary):
    for value in (A, Z, sp.csc_array(A)):
        writers.octave("o.mat", binary, a=value, **({"title": "words"} if binary else {}))
        check("o.mat", value.toarray() if sp.issparse(value) else value, n=2)
    writers.octave("o.mat", binary, a=A, b=A[:, :3])
    refuse("o.mat", "a (12 x 12)", "b (12 x 3)")
    check("o.mat:a", A)


def test_octaves_structs_and_sketches():
    writers.octave("o.h5", True, Problem={"A": A, "b": A[:, :1]})
    check("o.h5", A), check("o.h5:/Problem/value/A/value", A)
    a, (omega, psi) = kernel(100), gaussian((2, 100, 60))
    sketch = {"omega": omega, "y": a @ omega, "psi": psi, "z": a.T @ psi}
    writers.octave("o.h5", True, **sketch), write_h5("plain.h5", **sketch)
    for name in ("o", "plain"):
        hbs(f"compress --sketch {name}.h5 --rank 20 --output {name}-A.h5")
    assert datasets("o-A.h5") == datasets("plain-A.h5")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(save):
    save("a.npz", a=np.asfortranarray(Z), title="words", things=np.array([{}]))
    check("a.npz", Z, n=3)
    save("a.npz", A, b=A[0])
    refuse("a.npz", "arr_0 (12 x 12)", "b (12)")
    check("a.npz:arr_0", A)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(form):
    for a, kind in [(A, sp.csr_matrix), (Z, sp.csr_array)]:
        matrix = kind(a).tobsr((2, 3)) if form == "bsr" else kind(a).asformat(form)
        sp.save_npz("s.npz", matrix, compressed=a is A)
        check("s.npz", a)


def test_half_and_long_floats():
    for a in (A.astype("f2"), A.astype(">f2"), A.astype(np.longdouble) / 3, Z.astype(np.clongdouble) / 3):
        np.save("a.npy", a), write_h5("a.h5", a=a)
        for name in ("a.npy", "a.h5"):
            report = check(name, a.astype(complex if np.iscomplexobj(a) else float))
            assert bool(report["warnings"]) == (a.itemsize == 2)
    # The long double of ARM is IEEE's quadruple.
    bits = [int(word) for word in A.view("u8").flat]
    quads = [(b >> 63 << 127) | (((b << 60) % 2**123 + (15360 << 112)) if b % 2**63 else 0) for b in bits]
    np.save("a.npy", np.frombuffer(b"".join(quad.to_bytes(16, "little") for quad in quads), "<f16").reshape(12, 12))
    check("a.npy", A)


def test_harwell_boeing():
    scipy.io.hb_write("scipy.hb", sp.csc_matrix(A))
    check("scipy.hb", A, n=2)
    pattern = 1.0 * ((A + A.T) != 0)
    cases = {"RUA": A, "RSA": A + A.T, "RZA": A - A.T, "CUA": Z, "CSA": Z + Z.T, "CHA": Z + Z.conj().T, "PSA": pattern}
    for kind, a in cases.items():
        writers.harwell("a.rua", a, kind), writers.harwell("a.rb", a, kind.lower(), rutherford=True)
        check("a.rua", a), check("a.rb", a)
    Path("cut.rb").write_text(Path("a.rb").read_text()[:-9])
    Path("elements.rb").write_text(Path("a.rb").read_text().replace("psa", "pse"))
    refuse("cut.rb", "indices"), refuse("elements.rb", "assemble")


def test_a_pattern_with_values():
    for value, kinds in [(1, []), (2.5, ["doubtful_input"])]:
        entries = "".join(f"{i} {i} {value}\n" for i in range(1, 13))
        Path("p.mtx").write_text(f"%%MatrixMarket matrix coordinate pattern general\n12 12 12\n{entries}")
        assert [warning["kind"] for warning in check("p.mtx", np.eye(12))["warnings"]] == kinds


@pytest.mark.parametrize("packing, extension", [(gzip, "gz"), (bz2, "bz2")])
def test_packed_files(packing, extension):
    np.save("a.npy", A), np.savez("a.npz", A), np.savetxt("a.csv", A, delimiter=","), write_h5("a.h5", a=A)
    scipy.io.savemat("a.mat", {"a": A}), scipy.io.mmwrite("a.mtx", sp.coo_matrix(A)), writers.harwell("a.rua", A)
    for name in ("a.npy", "a.npz", "a.csv", "a.h5", "a.mat", "a.mtx", "a.rua"):
        data = Path(name).read_bytes()
        # Parallel packers write several streams.
        Path(f"{name}.{extension}").write_bytes(packed := packing.compress(data[:99]) + packing.compress(data[99:]))
        check(f"{name}.{extension}", A, n=1 + (name == "a.h5"))
    check(f"a.mat.{extension}:a", A)
    Path("cut").write_bytes(packed[:-5])
    refuse("cut", "truncated or damaged")
    with tarfile.open("a.tgz", f"w:{extension}") as archive:
        archive.add("a.mtx")
    refuse("a.tgz", "tar -xf")


def test_sizes_beyond_the_memory():
    """What is refused here would take a gigabyte or more."""
    little, block = {"env": {"HBS_MEMORY_BYTES": "50000000"}}, bytes(10_000_000)
    Path("bomb.gz").write_bytes(gzip.compress(block) * 100)
    Path("bomb.bz2").write_bytes(bz2.compress(block) * 100)
    with zipfile.ZipFile("bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("a.npy", "w") as member:
        np.save(member, np.zeros((3000, 3000)))
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + block)
    Path("bomb.mat").write_bytes(bytes(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)
    Path("wide.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n{10**12} {10**12} 1\n1 1 1\n")
    with h5py.File("wide.h5", "w") as file:
        file.create_dataset("a", (10**6, 10**6), "f8", chunks=(9, 9))
    for name in ("bomb.gz", "bomb.bz2", "bomb.npz", "bomb.mat", "wide.mtx", "wide.h5"):
        refused(f"compress --matrix {name} --rank 3 --output out.h5", 2, "memory", n=2, **little)
    Path("long.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n9 9 {10**12}\n1 1 1\n")
    writers.harwell("long.rua", np.eye(9))
    Path("long.rua").write_text(Path("long.rua").read_text().replace(f"{9:14}{0:14}", f"{10**12:14}{0:14}"))
    refuse("long.mtx", "ends after 1", **little), refuse("long.rua", "ends before", **little)


def test_hdf5_with_a_user_block_or_an_unreadable_dataset():
    for size in (512, 4096, 2**20):
        with h5py.File("a.h5", "w", userblock_size=size) as file:
            file["a"], file["title"] = A, "words"
        with open("a.h5", "r+b") as file:
            file.write(b"\x1f\x8b\x08 anything")
        check("a.h5", A)
    write_h5("link.h5", a=h5py.ExternalLink("nowhere.h5", "a"))
    with h5py.File("lzf.h5", "w") as file:
        file.create_dataset("a", data=np.ones((12, 12)), compression="lzf")
    # A layout of version 9, as a later HDF5 might write.
    write_h5("new.h5", a=A)
    data = Path("new.h5").read_bytes()
    assert data.count(layout := b"\3\1" + struct.pack("<Q", h5py.File("new.h5")["a"].id.get_offset())) == 1
    Path("new.h5").write_bytes(data.replace(layout, b"\x09" + layout[1:]))
    refuse("link.h5", "/a", "cannot read it"), refuse("new.h5", "/a", "cannot read it"), refuse("lzf.h5", "filter")
    refuse("new.h5:/a", "cannot read it")


def test_a_problem_in_any_letter_case():
    Path("c.toml").write_text('[operator]\nproblem = "BIE"\nsize = 99')
    for source in ("c.toml", "--problem Bie --size 99"):
        assert hbs(f"compress {source} --rank 9 --output A.h5")["problem"] == "bie"


def vector(name, size):
    """As the program reads it."""
    package.compress(np.eye(size), tol=1e-8).save("I.h5")
    hbs(f"apply I.h5 {name} --output v.npy")
    return np.load("v.npy")


def fortran_format(rng, depth=0):
    def item():
        width = rng.integers(9, 15)
        digits, letter = rng.integers(0, width - 7), rng.choice(["F", "E", "D", "G", "ES", "f"])
        if depth < 2 and rng.random() < 0.3:
            return f"{rng.choice(['', 2, 3])}{fortran_format(rng, depth + 1)}"
        before = rng.choice(["", "", "", "1X,", "3X,", "1P", "2P,", "-1P,", "0P", "TR2,", "BN,"])
        field = f"{before}{rng.choice(['', '', 2])}{letter}{width}.{digits}"
        return field + (rng.choice(["", "E3"]) if letter == "E" else "")

    return f"({rng.choice([',', ', ', ',/,'], p=[0.6, 0.3, 0.1]).join(item() for _ in range(rng.integers(1, 3)))})"


def test_harwell_boeing_fields_as_gfortran_reads_them():
    # It writes words of its own into the fields, whatever their kind, and reads them back with the format.
    Path("r.f90").write_text(
        """character(300) :: form, as_text; character(20) :: words(12); double precision :: x(12)
        read (*, '(a)') form, as_text, words
        open (9, file='values'); write (9, as_text) words; rewind (9); read (9, form) x
        print '(es26.17e3)', x
        end"""
    )
    run("gfortran", "r.f90")
    rng = np.random.default_rng(0)
    spellings = ["1500", "-225", "1.5", "-.25", "15E+01", "1.5D-2", "7.5+3", "-25-2", "+3.", "2.5E 01", "1 2", "4.e1"]
    head = f"{'t':80}\n{'':70}\n{'RUA':14}{12:14}{12:14}{12:14}{0:14}\n"
    pattern = "".join(f"{i:3}" for i in range(1, 14)) + "\n" + "".join(f"{i:2}" for i in range(1, 13)) + "\n"
    for _ in range(40):
        form = fortran_format(rng)
        as_text = re.sub(r"(?i)(?:ES|[FEDG])(\d+)\.\d+(E3)?", r"A\1", re.sub(r"-?\dP,?", "", form))
        words = "".join(f"{word:>9}\n" for word in rng.permutation(spellings))
        read = subprocess.run(
            "./a.out", input=f"{form}\n{as_text}\n{words}", capture_output=True, text=True, timeout=60
        )
        Path("m.rua").write_text(f"{head}{'(13I3)':16}{'(2(6I2))':16}{form}\n{pattern}{Path('values').read_text()}")
        assert np.allclose(
            np.diag(vector("m.rua", 12)), np.array(read.stdout.split(), float), rtol=1e-13, atol=1e-13
        ), form


def test_what_octave_writes():
    file = TOP / "tests/data/octave-nested.mat"
    wanted = {"b": [1, 1], "old.b": [7, 7], "c{2}": [1, 2], "s(2).a": [2, 3], "i": [1, 3], "g": [1, 2], "u": [1, 2]}
    for name, values in (wanted | {"L": [1, 0, 0, 1]}).items():
        assert vector(f"{file}:{name}", 2).ravel() == pytest.approx(values), name
    for name, value in {"old.in.x": 3, "x": 3, "old/in": 3, "c{4}{1}": 2, "t": 1}.items():
        assert vector(f"{file}:{name}", 1).item() == pytest.approx(value), name
    refuse(f"{file}:a", "no array of numbers named a")


@pytest.mark.parametrize("kind", ["x87", "x87 with litter", "quad", "pair", "big quad", "big pair"])
def test_long_doubles_of_any_processor(kind):
    def packed(x):
        exact, (_, exponent), sign = Fraction(x) * (1 + Fraction(x % 1 != 0, 2**60)), np.frexp(abs(x)), x < 0
        if "pair" in kind:
            return struct.pack("><"["big" not in kind] + "dd", x, float(exact - Fraction(x)))
        head, digits = (
            int(sign) << 15 | (int(exponent) + 16382 if x else 0),
            int(abs(exact) * Fraction(2) ** int(113 - exponent)),
        )
        if "quad" in kind:
            return (head << 112 | digits % 2**112).to_bytes(16, "big" if "big" in kind else "little")
        return struct.pack("<QH", digits >> 49, head) + struct.pack("<d", 1 / 3 if "litter" in kind else 0)[2:]

    for values in [1.0, 0, 2, -3], [1 / 3, -0.7, 1e-9, 5e20], [-1.0, -2, -4, -8], [3e-120 / 7, 1e-99, -2e-101, 0]:
        head = (
            f"{{'descr': '{'><'['big' not in kind]}f16', 'fortran_order': False, 'shape': (4L,), }}".ljust(117) + "\n"
        )
        Path("v.npy").write_bytes(b"\x93NUMPY\x01\x00\x76\x00" + head.encode() + b"".join(map(packed, values)))
        try:
            assert np.array_equal(package.read_points("v.npy")[:, 0], values)
        except ValueError as error:
            # In big-endian order, numbers with few digits are sensible in two layouts.
            assert "cannot be told" in str(error) and (values[1] == 1e-99 or ("big" in kind and values[1] % 1 == 0))


@pytest.mark.parametrize("packing", [gzip, bz2])
def test_zeros_after_packed_data(packing):
    Path("b").write_bytes(packing.compress(b"1.5\n2\n") + bytes(7) + packing.compress(b"3\n") + bytes(512))
    assert vector("b", 3) == pytest.approx([1.5, 2, 3])
    Path("b").write_bytes(packing.compress(b"1.5\n2\n3\n") + bytes(9) + b"more")
    refuse("b", "truncated or damaged")


def test_what_petsc_writes():
    np.save("A.npy", A)
    script = """
import numpy as np
from petsc4py import PETSc
a = np.load("A.npy")
dense = PETSc.Mat().createDense(a.shape, array=a.copy("F"))
starts = np.r_[0, (a != 0).sum(1).cumsum()].astype("i4")
sparse = PETSc.Mat().createAIJ(a.shape, csr=(starts, a.nonzero()[1].astype("i4"), a[a != 0]))
files = {"dense": [dense], "native": [dense], "sparse": [sparse, sparse.getDiagonal()], "two": [dense, sparse]}
for name, objects in files.items():
    viewer = PETSc.Viewer().createBinary(name, "w")
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE if name == "native" else PETSc.Viewer.Format.DEFAULT)
    [one.view(viewer) for one in objects]
    viewer.destroy()
"""
    run("/usr/bin/python3", "-c", script, env=with_petsc4py())
    for name, n in ("dense", 3), ("native", 2), ("sparse", 2), ("two:mat2", 1):
        check(name, A, n=n)
    assert vector("sparse", 12) == pytest.approx(np.diag(A))
    refuse("two", "mat (12 x 12), mat2 (12 x 12)")
    whole = Path("sparse").read_bytes()
    for content in whole[:-1], whole[:300], whole[:4] + b"\x7f" + whole[5:], whole[:19] + b"\x0d" + whole[20:]:
        Path("bad").write_bytes(content)
        refuse("bad", "damaged" if len(content) == len(whole) and content[4] == 0 else "truncated")
    # As a build with complex scalars and 64-bit indices writes it.
    pattern = np.r_[1211216, 12, 12, np.count_nonzero(Z), (Z != 0).sum(axis=1), Z.nonzero()[1]]
    Path("wide").write_bytes(pattern.astype(">i8").tobytes() + Z[Z != 0].astype(">c16").tobytes())
    check("wide", Z)


def petsc_file(a, encode, after=b""):
    pattern = np.r_[1211216, a.shape, np.count_nonzero(a), (a != 0).sum(axis=1), a.nonzero()[1]]
    Path("a.dat").write_bytes(pattern.astype(">i4").tobytes() + encode(a[a != 0]) + after)


def doubles(values):
    return values.astype(values.dtype.newbyteorder(">")).tobytes()


def quadruples(values):
    bits = values.view("u8").tolist()
    wide = [b >> 63 << 127 | ((b >> 52 & 0x7FF) + 15360) << 112 | (b & (1 << 52) - 1) << 60 for b in bits]
    return b"".join(number.to_bytes(16, "big") for number in wide)


STENCIL = 4 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)


def test_petsc_in_other_precisions():
    full = np.random.default_rng(0).random((12, 12))
    for a in full, STENCIL:
        for values in a, a + 0j, a + 1j * a.T:
            petsc_file(values, lambda x: doubles(x.astype("c8" if x.dtype.kind == "c" else "f4")))
            refuse("a.dat", "single precision")
            petsc_file(values, quadruples)
            refuse("a.dat", "quadruple precision")
    for a in STENCIL / 128, STENCIL / 3, full.astype("f4").astype(float), np.round(full * 2**15) / 2**15, full * 1e-30j:
        petsc_file(a, doubles)
        check("a.dat", a)


def test_petsc_with_bytes_at_the_end():
    real_vector = np.array([1211214, 3], ">i4").tobytes() + doubles(np.ones(3))
    for a in STENCIL, STENCIL * (1 + 2j):
        for after in b"\n", b"more bytes", bytes(1000), 4 * real_vector:
            petsc_file(a, doubles, after)
            check("a.dat", a)
    petsc_file(STENCIL * (1 + 2j), lambda values: doubles(values)[:-100])
    refuse("a.dat", "truncated")


@pytest.mark.parametrize("block", [1, 3])
def test_a_triangle_from_petsc_needs_a_word(block):
    half, places = np.random.default_rng(0).random((12, 12)) * (1 + 1j), np.arange(12) // block
    a = half + half.conj().T + 9 * np.eye(12)
    petsc_file(upper := a * (places >= places[:, None]), doubles)
    refuse("a.dat", "upper triangle", "--symmetric", "a.dat:triangular")
    check("a.dat:triangular", upper)
    check("a.dat:mat:symmetric", np.triu(a) + np.triu(a, 1).T)
    hbs("compress --matrix a.dat --hermitian --tol 1e-2 --output A.h5", n=2)
    np.save("b.npy", a.sum(axis=1))
    hbs("solve A.h5 b.npy --matrix a.dat --output x.npy")
    assert np.load("x.npy") == pytest.approx(np.ones(12))


@pytest.mark.parametrize(
    "mark", [b"HDF5-based Julia Data Format, version 0.2.0", b"Julia data file (HDF5), version 0.1"]
)
def test_julia_stores_by_columns(mark):
    with h5py.File("a.jld2", "w", userblock_size=512) as file:
        file["A"] = A.T
    with open("a.jld2", "r+b") as file:
        file.write(mark)
    check("a.jld2", A, n=2)
