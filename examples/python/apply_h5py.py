"""Applies a stored matrix with h5py and NumPy alone: python apply_h5py.py A.h5 x.npy y.npy"""

import sys
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def apply(path: str, x: Array) -> Array:
    with h5py.File(path) as file:
        size, leaf_size = int(file.attrs["size"]), int(file.attrs["leaf_size"])
        table, data = iter(file["nodes"][:].tolist()), file["factors"][:]
        order = file["order"][:] if "order" in file else np.arange(size)
    used = 0

    def take(rows: int, cols: int) -> Array:
        nonlocal used
        used += rows * cols
        return np.reshape(data[used - rows * cols : used], (rows, cols), order="F")

    def up(q: Array, height: int) -> dict[str, Any]:
        """Reads a subtree, in pre-order, and takes q through its bases."""
        rows, cols, row_rank, col_rank, kind = next(table)
        if kind == 2:
            vh, u, d = np.eye(cols), np.eye(rows), np.zeros((rows, cols))
        else:
            vh, u, d = take(col_rank if kind == 0 else 0, cols), take(rows, row_rank), take(rows, cols)
            vh = {0: vh, 1: u.conj().T, 3: u.T}[kind]
        children = [up(half, height - 1) for half in np.split(q, [(len(q) + 1) // 2])] if height else []
        q = np.concatenate([child["reduced"] for child in children]) if height else q
        return {"u": u, "near": d @ q, "reduced": vh @ q, "children": children}

    def down(node: dict[str, Any], far: Array) -> Array:
        y: Array = node["u"] @ far + node["near"]
        if not node["children"]:
            return y
        parts = np.split(y, [node["children"][0]["u"].shape[1]])
        return np.concatenate([down(child, part) for child, part in zip(node["children"], parts, strict=True)])

    depth = ((size - 1) // leaf_size).bit_length()
    return down(up(x[order], depth), x[:0])[np.argsort(order)]


if __name__ == "__main__":
    np.save(sys.argv[3], apply(sys.argv[1], np.load(sys.argv[2])))
