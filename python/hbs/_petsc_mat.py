"""A ``Mat`` of petsc4py as products and entries. What a matrix does not say of itself is found by trying."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

# Other types may give zeros for what they do not store, as SBAIJ does below its diagonal.
_WITH_ENTRIES = ("seqaij", "mpiaij", "seqbaij", "mpibaij", "seqdense", "mpidense", "shell")
# The relative error of exact products, with a margin; and that of an FMM, beyond which entries are of another matrix.
_ROUNDING, _ROUGH = 1e4, 1e-3


def state(mat: Any) -> list[tuple[int, int]]:
    """It changes whenever the matrix or one of its blocks does."""
    blocks = []
    if mat.getType() == "nest":
        blocks = [mat.getNestSubMatrix(*place) for place in np.ndindex(*mat.getNestSize())]
    elif mat.getType() == "schurcomplement" and hasattr(mat, "getSchurComplementSubMatrices"):
        blocks = mat.getSchurComplementSubMatrices()
    own = [(mat.handle, mat.stateGet())]
    return own + [mark for block in blocks if block for mark in state(block)]


class Source:
    """This process's rows of a matrix. All methods but ``entries`` are collective."""

    def __init__(self, mat: Any) -> None:
        from petsc4py import PETSc

        self.mat, self._petsc = mat, PETSc
        self._x, self._y = mat.createVecs()
        self.rows = np.arange(*mat.getOwnershipRange())
        self.has_nan = False
        self._scale, self._shift = 1.0, 0.0
        self._by_rows: bool | None = None

    def _noted(self, block: NDArray[Any]) -> NDArray[Any]:
        self.has_nan |= not np.isfinite(block).all()
        return block

    def multiply(self, x: NDArray[Any], adjoint: bool = False) -> NDArray[Any]:
        y = np.empty(x.shape, self._petsc.ScalarType)
        for j in range(x.shape[1]):
            self._x.array[:] = x[:, j].conj() if adjoint else x[:, j]
            (self.mat.multTranspose if adjoint else self.mat.mult)(self._x, self._y)
            y[:, j] = self._y.array_r.conj() if adjoint else self._y.array_r
        return self._noted(y)

    def operator(self, has_adjoint: bool) -> LinearOperator[Any]:
        make: Any = LinearOperator
        adjoint = (lambda x: self.multiply(x, True)) if has_adjoint else None
        shape, dtype = (len(self.rows),) * 2, self._petsc.ScalarType
        operator: LinearOperator[Any] = make(shape, None, matmat=self.multiply, rmatmat=adjoint, dtype=dtype)
        return operator

    def entries(self, rows: NDArray[np.int64], cols: NDArray[np.int64]) -> NDArray[Any]:
        own = [np.asarray(indices, self._petsc.IntType) for indices in (rows, cols)]
        block = self.mat.getValues(*own).reshape(len(rows), len(cols))
        # From PETSc 3.26 on a block is ordered as MAT_ROW_ORIENTED says. One row is the same either way.
        turned = block.reshape(len(cols), len(rows)).T
        if self._by_rows is None and not np.array_equal(block, turned):
            self._by_rows = np.array_equal(block, [self.mat.getValues([row], own[1]).ravel() for row in own[0]])
        block = turned if self._by_rows is False else block
        return self._noted(self._scale * block + self._shift * (rows[:, None] == cols))

    def total(self, values: Any) -> Any:
        """The sum over all processes of a number for each row."""
        self._x.array[:] = values
        return self._x.sum()

    def _norm(self, values: NDArray[Any]) -> float:
        return float(abs(self.total(abs(values) ** 2)) ** 0.5)

    def has_entries(self) -> bool:
        """``scale`` and ``shift`` change the products of a shell but not its entries, so two columns must tell them."""
        if self.mat.getType() != "shell":
            return self.mat.getType() in _WITH_ENTRIES
        for step in 1, 2:
            column = np.array([step * (self.mat.getSize()[0] // 3)])
            try:
                entries = self.entries(np.append(self.rows, self.rows[:1]), column)[: len(self.rows), 0]
            except self._petsc.Error:
                entries = np.full(len(self.rows), np.nan)
                self.has_nan = False
            unit = 1.0 * (self.rows == column)
            product, beside = self.multiply(unit[:, None])[:, 0], (1 - unit) * entries
            if step == 1:
                square = self._norm(beside) ** 2
                self._scale = self.total(product * beside.conj()) / square if square else 1.0
                self._shift = self.total(unit * (product - self._scale * entries))
                entries = self._scale * entries + self._shift * unit
            if not self._norm(product - entries) <= _ROUGH * self._norm(product):
                return False
        return True

    def symmetry(self) -> str | None:
        """That which is declared; or that which the products of a Schur complement have."""
        for name, known in ("hermitian", self.mat.isHermitianKnown()), ("symmetric", self.mat.isSymmetricKnown()):
            if all(known):
                return name
        if self.mat.getType() != "schurcomplement":
            return None
        x = np.random.default_rng(self.mat.getOwnershipRange()[0]).standard_normal((len(self.rows), 2))
        y = self.multiply(np.c_[x, x.sum(axis=1)])
        first, second = self.total(y[:, 0] * x[:, 1]), self.total(y[:, 1] * x[:, 0])
        # An inner iteration is not linear, and that shows its error.
        noise = self._norm(y[:, 2] - y[:, 0] - y[:, 1])
        allowed = _ROUNDING * np.finfo(y.dtype).eps * self._norm(y[:, 0]) + 10 * noise
        fits = {"hermitian": abs(first - np.conj(second)), "symmetric": abs(first - second)}
        return next((name for name, misfit in fits.items() if misfit <= allowed), None)

    def has_adjoint(self) -> bool:
        try:
            self.multiply(np.ones((len(self.rows), 1)), True)
        except self._petsc.Error:
            # The failed call has left its locks.
            self._x, self._y = self.mat.createVecs()
            return False
        return True
