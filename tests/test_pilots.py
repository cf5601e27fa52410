"""Pilots and settled subtrees save time, and change neither a verdict nor a bit."""

import numpy as np
import pytest
import scipy.sparse as sp

import gallery
import hbs as package
from harness import datasets, hbs
from oracles import gaussian


def uneven(n, start, is_complex=False):
    """Three diagonals, and 41 on 200 unknowns from `start` on."""
    wide = sp.dia_matrix((gaussian((41, 200), is_complex), np.arange(-20, 21)), shape=(200, 200))
    parts = [sp.csr_matrix((start, start)), wide, sp.csr_matrix((n - start - 200,) * 2)]
    return sp.csr_matrix(sp.diags([1.0, 4.0, 2.0], [-1, 0, 1], shape=(n, n)) + sp.block_diag(parts))


@pytest.mark.parametrize("start", [0, 1000, 3100, 4000, 7992])
def test_wherever_the_hard_place_is(start):
    a = uneven(8192, start)
    h = package.compress(a, tol=1e-10, threads=1)
    assert h.report["converged"] and h.report["columns"] <= 148
    assert gallery.error_of(h, gallery.Example(sp.linalg.aslinearoperator(a))) <= 1e-10


@pytest.mark.parametrize("source", ["--problem bie --size 9001", "--matrix A.npz", "--sketch S.h5"])
def test_the_same_bits_on_any_processes_and_threads(source):
    a = uneven(5003, 4000, is_complex=True)
    sp.save_npz("A.npz", a)
    if "sketch" in source:
        hbs("sketch --problem bie --size 9001 --columns 160 --output S.h5")
    results = []
    for n, threads in [(1, 1), (1, 2), (2, 1), (3, 1), (5, 2), (13, 1)]:
        report = hbs(f"compress {source} --tol 1e-9 --threads {threads} --output A.h5", n=n)
        results.append((report["products"], report["estimated_error"], datasets("A.h5")))
    assert report["converged"] and all(result == results[0] for result in results)
