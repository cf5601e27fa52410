"""The paper's Algorithm 2 in plain NumPy, level by level: the yardstick for speed and for accuracy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, solve_triangular

Array = NDArray[Any]
Level = list[tuple[Array, Array, Array]]


def one_side(test: Array, sample: Array, rank: int) -> tuple[Array, Array]:
    """The basis of the nullified sample, and what it leaves of sample times the pseudo-inverse of test."""
    q, r = np.linalg.qr(test.conj().T, mode="complete")
    turned, rows = sample @ q, len(test)
    basis = np.linalg.qr(turned[:, -rank:])[0]
    fit = solve_triangular(r[:rows], turned[:, :rows].conj().T).conj().T
    return basis, fit - basis @ (basis.conj().T @ fit)


def compress(sketch: list[Array], rank: int, depth: int) -> tuple[list[Level], Array]:
    """From Omega, Y, Psi and Z: U, V and D of each node, from the leaves up, and the root's D."""
    nodes = [sketch]
    for _ in range(depth):
        nodes = [[np.array_split(block, 2)[half] for block in node] for node in nodes for half in (0, 1)]
    levels: list[Level] = []
    while len(nodes) > 1:
        level, reduced = [], []
        for omega, y, psi, z in nodes:
            (u, outside), (v, across) = one_side(omega, y, rank), one_side(psi, z, rank)
            uh, vh = u.conj().T, v.conj().T
            d = outside + u @ (uh @ across.conj().T)
            level.append((u, v, d))
            reduced.append([vh @ omega, uh @ (y - d @ omega), uh @ psi, vh @ (z - d.conj().T @ psi)])
        levels.append(level)
        pairs = zip(reduced[::2], reduced[1::2], strict=True)
        nodes = [[np.vstack(both) for both in zip(*pair, strict=True)] for pair in pairs]
    return levels, nodes[0][1] @ np.linalg.pinv(nodes[0][0])


def expand(levels: list[Level], root: Array) -> Array:
    for level in reversed(levels):
        u, v, d = (block_diag(*blocks) for blocks in zip(*level, strict=True))
        root = u @ root @ v.conj().T + d
    return root
