"""A Schur complement does not depend on how the interior's rows and columns are scaled."""

import numpy as np
import pytest
import scipy.sparse as sp

import hbs as package
from harness import hbs, refused
from oracles import error

SIDE = 24


def grid(lower=-1.0, upper=-1.0):
    line = sp.diags([lower, 2.0, upper], [-1, 0, 1], shape=(SIDE, SIDE))
    return sp.kronsum(line, line).toarray()


def saddle():
    constraints = np.eye(SIDE**2)[:99:3] - np.eye(SIDE**2, k=1)[:99:3]
    return np.block([[grid(), constraints.T], [constraints, np.zeros((33, 33))]])


MATRICES = {
    "laplace": grid,
    "convection": lambda: grid(-1.7, -0.3),
    "waves": lambda: grid() - (1.3 + 0.01j) * np.eye(SIDE**2),
    "saddle": saddle,
    "chain": lambda: sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(900, 900)).toarray(),
    "noisy": lambda: grid(-1.2, -0.8) + 1e-18 * sp.random(SIDE**2, SIDE**2, 0.003, rng=0).toarray(),
}
KEPT = np.arange(12 * SIDE, 13 * SIDE)


def command(a):
    sp.save_npz("a.npz", sp.csr_array(a)), np.save("kept.npy", KEPT)
    return "compress --matrix a.npz --schur kept.npy --tol 1e-11 --output S.h5"


def complement(a, **launch):
    hbs(command(a), **launch)
    return package.load("S.h5") @ np.eye(SIDE)


def exact(a, without=()):
    rest = np.setdiff1d(np.arange(len(a)), [*KEPT, *without])
    return a[np.ix_(KEPT, KEPT)] - a[np.ix_(KEPT, rest)] @ np.linalg.solve(a[np.ix_(rest, rest)], a[np.ix_(rest, KEPT)])


def scalings(size):
    """The factors of the rows and of the columns, which leave the kept ones alone."""
    rng, none = np.random.default_rng(0), np.zeros(size)
    some, others, block = *rng.uniform(-1, 1, (2, size)), 1.0 * (np.arange(size) % 200 < 90)
    for digits in (8, 30, 100):
        for pair in [(some, none), (none, some), (some, some), (some, others), (some, -some), (block, -block)]:
            yield [10 ** np.where(np.isin(np.arange(size), KEPT), 0, digits * exponents) for exponents in pair]


@pytest.mark.parametrize("name", MATRICES)
def test_any_scaling_of_the_interior(name):
    a = MATRICES[name]()
    expected = exact(a)
    errors = [error(complement(rows[:, None] * a * cols), expected) for rows, cols in scalings(len(a))]
    assert max(errors) < 1e-11, errors


@pytest.mark.parametrize("name", ["laplace", "convection"])
@pytest.mark.parametrize("penalty", [1e14, 1e30, 1e200])
def test_dirichlet_rows_with_a_penalty(name, penalty):
    a = MATRICES[name]()
    a[range(SIDE), range(SIDE)] = penalty
    assert error(complement(a, n=2), exact(a, without=range(SIDE))) < 1e-11


def test_a_singular_interior_stays_singular():
    floating = 0.1 * grid()[:100, :100] * np.linspace(1, 2, 100)[:, None]
    for part in (floating, floating + floating.T):
        a = sp.block_diag([grid(), part - np.diag(part.sum(1))]).toarray()
        for rows, cols in [np.ones((2, len(a))), *scalings(len(a))]:
            refused(command(rows[:, None] * a * cols), 1, "singular")
