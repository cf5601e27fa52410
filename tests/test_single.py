"""Strong factorizations whose steps are kept in single precision."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hbs as package
from harness import datasets, hbs, refused, through
from oracles import error, gaussian

POINTS = np.random.default_rng(0).random((1500, 2))
DISTANCES = cdist(POINTS, POINTS) + np.eye(1500) / 120
LAYER, WEIGHTS = 1 / (DISTANCES + 0.01) + 100 * np.eye(1500), 1 + POINTS[:, 0]
PHASES = np.exp(3j * POINTS[:, 1])
MATRICES = {
    "definite": (LAYER, {"hermitian": True}),
    "negative": (-LAYER, {"hermitian": True}),
    "general": (LAYER * WEIGHTS, {}),
    "hermitian": (PHASES[:, None] * LAYER * PHASES.conj(), {"hermitian": True}),
    "symmetric": (LAYER * np.exp(5j * DISTANCES), {"symmetric": True}),
    "complex": (LAYER * PHASES, {}),
}
pytestmark = pytest.mark.filterwarnings("ignore:the result is (larger than|as large as) the dense")


def single_share(matrix):
    matrix.save("A.h5")
    with h5py.File("A.h5") as file:
        single = file["single_factors"].nbytes if "single_factors" in file else 0
        stored = single + file["factors"].nbytes
        assert file.attrs["method"].endswith(b", single") == (single > 0) == (file.attrs["format_version"] == 6)
    assert stored == pytest.approx(8 * matrix.shape[0] * matrix.report["floats_per_unknown"], rel=1e-2)
    return single / stored


@pytest.mark.parametrize("build", [package.skeletonize, package.compress])
@pytest.mark.parametrize("kind", MATRICES)
def test_products_solves_and_determinant_are_of_one_matrix(kind, build):
    a, options = MATRICES[kind]
    h = build(a, points=POINTS, tol=1e-3, strong=True, **options)
    assert single_share(h) > 0.9
    whole, factors, b = h.toarray(), h.factor(), gaussian(1500) * (1 + 1j)
    assert np.linalg.norm(whole - a, "fro") < 1e-3 * np.linalg.norm(a, "fro")
    assert error(h.H @ b, whole.conj().T @ b) < 1e-13
    assert error(whole @ factors.solve(b), b) < 1e-11
    assert np.allclose(factors.slogdet(), np.linalg.slogdet(whole), rtol=0, atol=1e-9)
    assert np.array_equal(pickle.loads(pickle.dumps(h)) @ b, h @ b)


@pytest.mark.parametrize("scale", [2.0**-400, 1e-30, 1e40])
def test_any_unit(scale):
    for a in LAYER, LAYER * WEIGHTS:
        h = package.skeletonize(scale * a, points=POINTS, tol=1e-4, strong=True, hermitian=a is LAYER)
        assert single_share(h) > 0.9 and h.report["converged"]
        assert error(a @ h.factor().solve(np.full(1500, scale)), np.ones(1500)) < 1e-3


def test_what_stays_in_double():
    """A tight tolerance, a fixed rank, scales beyond the range, and a matrix of which nothing is dropped."""
    scales = 10.0 ** (40 * POINTS[:, 0] - 20)
    for a, target in [(LAYER, {"tol": 1e-6}), (LAYER, {"rank": 12}), (scales[:, None] * LAYER * scales, {"tol": 1e-3})]:
        assert single_share(package.skeletonize(a, points=POINTS, strong=True, hermitian=True, **target)) == 0
    chain = 2 * np.eye(1500) - np.eye(1500, k=1) - np.eye(1500, k=-1)
    h = package.skeletonize(chain, tol=1e-2, strong=True, hermitian=True)
    assert single_share(h) == 0 and error(chain @ h.factor().solve(np.ones(1500)), np.ones(1500)) < 1e-8


@pytest.mark.checked
def test_files_and_solves_on_any_processes():
    np.save("A.npy", MATRICES["complex"][0])
    np.save("P.npy", POINTS)
    b, answers = gaussian(1500), []
    for n in (1, 3, 5, 13):
        hbs(f"skeletonize --matrix A.npy --points P.npy --tol 1e-4 --strong --output {n}.h5", n=n)
        answers.append(through("solve", b, file="1.h5", n=n))
        assert datasets(f"{n}.h5") == datasets("1.h5") and np.array_equal(answers[0], answers[-1])
    assert error(MATRICES["complex"][0] @ answers[0], b) < 1e-3
    with h5py.File("1.h5", "a") as file:
        file["single_factors"][5] += 1
    refused("factor 1.h5", 2, "single_factors", "checksum")


@pytest.mark.parametrize("name", ["skeleton", "strong"])
def test_stored_files(name):
    a, b = MATRICES["general"][0][:200, :200], gaussian(200)
    file = Path(__file__).parent / f"data/v6-single-{name}.h5"
    assert error(through("solve", b, file=file, n=2), np.linalg.solve(a, b)) < 1e-2
