"""A general Toeplitz system T x = b, solved directly through its Cauchy-like form.

T itself has no low ranks, but C = F T D* F* has, where F is the Fourier matrix and D turns by half a frequency.

python toeplitz.py [N]
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy.fft import fft, ifft
from scipy.linalg import matmul_toeplitz
from scipy.sparse.linalg import LinearOperator

import hbs

Array = NDArray[np.complex128]

size = int(sys.argv[1]) if len(sys.argv) > 1 else 16384
column, row, b = np.random.default_rng(0).standard_normal((3, size))
row[0] = column[0] = 0  # which stops Levinson's recursion at once
turn = np.exp(1j * np.pi * np.arange(size) / size)[:, None]


def to_times(z: Array) -> Array:
    return np.asarray(turn.conj() * ifft(z.reshape(size, -1), axis=0, norm="ortho"))


def times(z: Array) -> Array:
    return np.asarray(fft(matmul_toeplitz((column, row), to_times(z)), axis=0, norm="ortho"))


def adjoint_times(z: Array) -> Array:
    x = matmul_toeplitz((row, column), ifft(z.reshape(size, -1), axis=0, norm="ortho"))
    return np.asarray(fft(turn * x, axis=0, norm="ortho"))


C = LinearOperator((size, size), times, matmat=times, rmatmat=adjoint_times, dtype=complex)
H = hbs.compress(C, tol=1e-8)
x = to_times(H.solve(fft(b, norm="ortho"), operator=C, rtol=1e-12))[:, 0].real

print(f"products {H.report['products']}\nmax_rank {H.report['max_rank']}\niterations {H.report['iterations']}")
print(f"residual {np.linalg.norm(matmul_toeplitz((column, row), x) - b) / np.linalg.norm(b):.1e}")
