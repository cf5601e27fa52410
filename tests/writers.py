"""Files as the programs write them that SciPy cannot stand in for."""

import struct
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse as sp


def harwell(name, a, kind="RUA", rutherford=False):
    """As Fortran does: fields that touch, and D for the exponent. Harwell-Boeing's has a right-hand side too."""
    a = sp.csc_array(a if kind[1] in "Uu" else np.tril(a))
    width = len(str(max(a.nnz + 1, a.shape[0])))
    numbers = a.data.view(float) if kind[0] in "Cc" else a.data
    sections = [
        ([f"{start + 1:{width}d}" for start in a.indptr], 7),
        ([f"{row + 1:{width}d}" for row in a.indices], 7),
        ([] if kind[0] in "Pp" else [f"{value:23.16E}".replace("E", "D") for value in numbers], 3),
        ([] if rutherford else ["1.0"], 1),
    ]
    cards = [["".join(fields[at : at + count]) for at in range(0, len(fields), count)] for fields, count in sections]
    counts = [sum(map(len, cards)), *map(len, cards)][: 4 if rutherford else 5]
    header = [
        f"{'A title, 1 of 2':72}KEY",
        "".join(f"{count:14}" for count in counts),
        f"{kind:14}{a.shape[0]:14}{a.shape[1]:14}{a.nnz:14}{0:14}",
        f"{f'(7I{width})':16}{f'(7I{width})':16}{'' if kind[0] in 'Pp' else '(1P,3D23.16)':20}",
    ]
    Path(name).write_text("\n".join(header + ([] if rutherford else [f"F{1:27}{0:14}"]) + sum(cards, [])) + "\n")


def octave_hdf5(group, variables):
    for name, value in variables.items():
        variable = group.create_group(name)
        variable.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, str):
            variable["type"], variable["value"] = np.bytes_("sq_string"), np.frombuffer(value.encode(), "i1")[:, None]
        elif isinstance(value, dict):
            variable["type"] = np.bytes_("scalar struct")
            octave_hdf5(variable.create_group("value"), value)
        elif sp.issparse(value):
            variable["type"], value = np.bytes_("sparse matrix"), sp.csc_array(value)
            variable["value/nr"], variable["value/nc"], variable["value/nz"] = *value.shape, value.nnz
            for key, array in [("cidx", value.indptr), ("ridx", value.indices), ("data", value.data)]:
                variable[f"value/{key}"] = array[:, None]
        else:
            pairs = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
            variable["type"], variable["value"] = np.bytes_("matrix"), pairs if np.iscomplexobj(value) else value.T


def octave(name, binary=False, **variables):
    if binary:
        with h5py.File(name, "w") as file:
            return octave_hdf5(file, variables)
    lines = ["# Created by Octave 9.2.0"]
    for key, value in variables.items():
        is_complex = np.iscomplexobj(value)
        show = (lambda z: f"({z.real:.17g},{z.imag:.17g})") if is_complex else "{:.17g}".format
        lines += [f"# name: {key}", f"# type: {'sparse ' * sp.issparse(value)}{'complex ' * is_complex}matrix"]
        lines += [f"# nnz: {value.nnz}"] if sp.issparse(value) else []
        lines += [f"# rows: {value.shape[0]}", f"# columns: {value.shape[1]}"]
        if sp.issparse(value):
            lines += [f"{i + 1} {j + 1} {show(x)}" for i, j, x in zip(*sp.find(value), strict=True)]
        else:
            lines += [" " + " ".join(map(show, row)) for row in value]
        lines += ["", ""]
    Path(name).write_text("\n".join(lines))


def big_endian_matlab(name, a):
    """Version 5, with doubles stored as the 16-bit integers that they are, and a name within its tag."""

    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    body = element(6, struct.pack(">II", 6, 0)) + element(5, struct.pack(">ii", *a.shape))
    body += struct.pack(">HH4s", 1, 1, b"a") + element(3, a.astype(">i2").tobytes("F"))
    Path(name).write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI" + element(14, body))


def mesh(name, vertices, faces, encoding="ascii"):
    """OBJ, OFF or PLY by the extension, each with things beside the geometry."""
    places = [" ".join(f"{x:.17g}" for x in vertex) for vertex in vertices]
    lists = [" ".join(map(str, [len(face), *face])) for face in faces]
    if name.endswith(".obj"):
        lines = ["# made by a test", "mtllib a.mtl", "o thing", *(f"v {place} 1 0.5 0" for place in places), "vn 0 0 1"]
        for number, face in enumerate(faces):
            lines += ["f " + " ".join(f"{i + 1}//1" if number % 2 else str(i - len(vertices)) for i in face)]
    elif name.endswith(".off"):
        lines = ["COFF", "# sizes", f"{len(vertices)} {len(faces)} 0", *(f"{place} 9 9 9 1" for place in places)]
        lines += [f"{face} 0.5 0.5 0.5" for face in lists]
    else:
        lines = ["ply", f"format {encoding} 1.0", "comment tête", f"element vertex {len(vertices)}"]
        lines += ["property uchar red", *(f"property double {axis}" for axis in "xyz"), f"element face {len(faces)}"]
        lines += ["property list uchar int vertex_indices", "end_header"]
        lines += [f"7 {place}" for place in places] + lists if encoding == "ascii" else []
    data, order = "".join(f"{line}\n" for line in lines).encode(), ">" if "big" in encoding else "<"
    if encoding != "ascii":
        data += b"".join(struct.pack(f"{order}B3d", 7, *vertex) for vertex in vertices)
        data += b"".join(struct.pack(f"{order}B{len(face)}i", len(face), *face) for face in faces)
    Path(name).write_bytes(data)
