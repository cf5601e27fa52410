"""Python has what the program has: kept sketches, compression from a sketch, progress and the same warnings."""

import os
import sys
import textwrap
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.sparse.linalg import LinearOperator

import hbs as package
import oracles
from harness import datasets, hbs, run, write_h5
from oracles import error, gaussian


class Fragile(LinearOperator):
    """Counts its vectors, and fails once it has had `lasts` of them. Each is multiplied alone, for the same bits."""

    def __init__(self, a, lasts=np.inf):
        super().__init__(a.dtype, a.shape)
        self.a, self.lasts, self.count = a, lasts, 0

    def times(self, a, x):
        if self.count >= self.lasts:
            raise TimeoutError("the FMM gave up")
        self.count += 1
        return a @ x.copy()

    def _matvec(self, x):
        return self.times(self.a, x)

    def _rmatvec(self, x):
        return self.times(self.a.conj().T, x)


def plane():
    points = np.random.default_rng(0).random((900, 2))
    return oracles.covariance(points, 0.1), {"tol": 1e-2, "points": points}


@pytest.mark.filterwarnings("ignore:the result is")
@pytest.mark.parametrize(
    "case",
    [
        lambda: (oracles.kernel(600, True), {"tol": 1e-10}),
        lambda: (oracles.kernel(600), {"rank": 20}),
        lambda: (toeplitz(gaussian(200)), {"tol": 1e-10, "hermitian": True}),
        plane,
    ],
)
def test_a_failure_loses_one_batch_at_most(case):
    a, options = case()
    whole = package.compress(first := Fragile(a), batch=4, keep_sketch="whole.h5", **options)
    assert first.count == whole.report["products"]
    for lasts in (9, first.count // 2, first.count - 1):
        with pytest.raises(TimeoutError):
            package.compress(Fragile(a, lasts), batch=4, keep_sketch=Path("S.h5"), **options)
        again = package.compress(rest := Fragile(a), batch=4, keep_sketch="S.h5", resume=lasts == 9, **options)
        # One batch of both sides, and the two products that recognise the operator.
        assert lasts + rest.count <= first.count + 7 + 2 and again.report["products"] == first.count
        assert np.array_equal(again @ a[0], whole @ a[0]) and datasets("S.h5") == datasets("whole.h5")
        os.remove("S.h5")
        assert os.listdir() == ["whole.h5"]


def test_resuming_a_finished_sketch():
    a = oracles.kernel(600)
    loose = package.compress(a, tol=1e-4, keep_sketch="S.h5").report["products"]
    tight = package.compress(operator := Fragile(a), tol=1e-11, keep_sketch="S.h5", resume=True)
    assert operator.count == tight.report["products"] - loose + 2 and error(tight @ np.eye(600), a) < 1e-11
    assert hbs("compress --sketch S.h5 --tol 1e-10 --output A.h5")["converged"]
    with pytest.raises(ValueError, match="another operator"):
        package.compress(1.001 * a, tol=1e-11, keep_sketch="S.h5", resume=True)
    with pytest.raises(ValueError, match="keep.sketch"):
        package.compress(a, tol=1e-3, resume=True)
    Path("T.h5.parts").touch()
    for path in ("nowhere/S.h5", "T.h5"):
        with pytest.raises(ValueError, match="cannot write"):
            package.compress(Fragile(a, 0), tol=1e-3, keep_sketch=path)


def test_more_parts_than_open_files():
    script = "import hbs, numpy, resource; resource.setrlimit(resource.RLIMIT_NOFILE, (300, 300))\n"
    run(sys.executable, "-c", script + "hbs.compress(numpy.eye(9), rank=1, columns=320, batch=1, keep_sketch='S.h5')")
    with h5py.File("S.h5") as file:
        assert file["y"].shape == (9, 320) and np.array_equal(file["omega"], file["y"])


@pytest.mark.parametrize("is_complex", [False, True])
def test_compress_sketch(is_complex):
    a, order = oracles.kernel(500, is_complex), np.random.default_rng(0).permutation(500)
    omega, psi = gaussian((2, 500, 110))
    for matrix, points in [(a, None), (a[np.ix_(order, order)], order)]:
        arrays = omega, np.asfortranarray(matrix @ omega), psi[::-1], matrix.conj().T @ psi[::-1]
        write_h5("S.h5", **dict(zip(["omega", "y", "psi", "z"], arrays, strict=True)))
        h, filed = (package.compress_sketch(sketch, tol=1e-9, points=points) for sketch in (arrays, Path("S.h5")))
        assert h.report["converged"] and h.report["products"] == 220 and error(h @ np.eye(500), matrix) < 1e-9
        assert np.array_equal(h @ omega, filed @ omega)
    for sketch in [(omega, (a + a.T) @ omega), (omega, (a + a.T) @ omega, None, None)]:
        assert error(package.compress_sketch(sketch, rank=35, symmetric=True) @ np.eye(500), a + a.T) < 1e-9


def test_faulty_sketches():
    a, (omega, psi) = oracles.kernel(200), gaussian((2, 200, 60))
    repeated = np.c_[omega[:, :59], omega[:, 3]]
    for sketch, cause in [
        ((omega, a @ omega), "no psi and z"),
        ((omega, a @ omega, psi), r"\(omega, y, psi, z\)"),
        ((omega, a @ omega, psi, psi[1:]), "199"),
        ((omega, a @ omega, psi, a @ psi), "adjoint is wrong"),
        ((omega, a @ omega, psi, np.nan * psi), "z has a NaN"),
        ((repeated, a @ repeated, psi, a.T @ psi), "column 59 of omega"),
        ((omega[:, :0],) * 4, "0 columns"),
        ("nowhere.h5", "nowhere.h5"),
    ]:
        with pytest.raises(ValueError, match=cause):
            package.compress_sketch(sketch, rank=20)
    with pytest.warns(package.AccuracyWarning, match="more columns"):
        package.compress_sketch((omega, a @ omega, psi, a.T @ psi), tol=1e-13)


@pytest.mark.parametrize("n", [3, 5])
def test_sketches_under_mpi(n):
    script = """
        import h5py, numpy as np, hbs
        from mpi4py import MPI
        from scipy.sparse.linalg import LinearOperator

        comm = MPI.COMM_WORLD
        x = np.random.default_rng(0).permutation(400)
        a = np.eye(400) + (1 + x / 400) / (1 + abs(x[:, None] - x))
        own, calls = np.array_split(np.arange(400)[::-1], [0, 70, 71, 300][: comm.size - 1])[comm.rank], []

        def times(matrix):
            def product(block):
                whole = np.zeros((400, block.shape[1]))
                whole[own] = block
                whole = comm.allreduce(whole)
                calls.append(None)
                if len(calls) == 7 and comm.rank == 1:
                    raise TimeoutError
                return matrix[own] @ whole
            return product

        local = LinearOperator((len(own),) * 2, None, matmat=times(a), rmatmat=times(a.T), dtype=float)
        options = dict(comm=comm, indices=own, points=x[own])
        try:
            hbs.compress(local, rank=30, distributed=True, keep_sketch="S.h5", batch=10, **options)
        except TimeoutError:
            h = hbs.compress(local, rank=30, distributed=True, keep_sketch="S.h5", batch=10, **options)
        assert len(calls) == 18 + 1 + 2
        arrays = [h5py.File("S.h5")[name][:] for name in ("omega", "y", "psi", "z")]
        assert np.allclose(a @ arrays[0], arrays[1]) and np.allclose(h @ x[own], (a @ x)[own])
        for other in (
            hbs.compress_sketch("S.h5", rank=30, **options),
            hbs.compress_sketch([array[own] for array in arrays], rank=30, distributed=True, **options),
        ):
            assert np.array_equal(other @ x[own], h @ x[own])
        for sketch in ("S.h5", arrays):
            assert np.array_equal((hbs.compress_sketch(sketch, rank=30, points=x, comm=comm) @ x)[own], h @ x[own])
        assert np.allclose(h.entries([5, 399, 5], [0, 7]), a[np.ix_([5, 399, 5], [0, 7])])
    """
    run(sys.executable, "-c", textwrap.dedent(script), n=n)


def test_progress(capsys):
    a = oracles.kernel(400)
    h = package.compress(a, tol=1e-8, progress=True)
    shown = capsys.readouterr().err
    assert "multiplying" in shown and "%" in shown and f"{h.report['products']} products" in shown
    h.solve(a[0]), package.compress(a, tol=1e-8)
    assert capsys.readouterr() == ("", "")


def warned(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    assert all(warning.category is package.AccuracyWarning and warning.filename == __file__ for warning in seen)
    return [str(warning.message) for warning in seen]


def test_the_same_warnings_as_the_program():
    x = np.sort(np.random.default_rng(0).uniform(0, 10, 800))
    h = package.compress(np.exp(-(np.subtract.outer(x, x) ** 2) / 2), tol=1e-6, hermitian=True)
    h.save("K.h5")
    report = hbs("factor K.h5 --shift 1e-6 --output F.h5")
    [warning] = report["warnings"]
    assert warning["kind"] == "no_correct_digit" and report["stderr"] == f"hbs: warning: {warning['message']}\n"
    assert warned(lambda: h.factor(shift=1e-6).save("G.h5")) == [warning["message"]]
    assert warned(lambda: package.load_factorization("F.h5")) == [warning["message"]]
    assert hbs("factor G.h5")["warnings"] == [warning] and package.load("G.h5").report["warnings"] == []
    assert warned(lambda: h.factor(shift=1.0)) == []

    single = oracles.kernel(300).astype("f4")
    np.save("A.npy", single)
    for tolerance, kinds in [(1e-4, []), (1e-7, ["single_precision"])]:
        report = hbs(f"compress --matrix A.npy --tol {tolerance} --output A.h5")
        assert [warning["kind"] for warning in report["warnings"]] == kinds
        messages = [warning["message"].replace("A.npy", "the operator") for warning in report["warnings"]]
        assert warned(lambda tolerance=tolerance: package.compress(single, tol=tolerance)) == messages
        assert report["stderr"].count("warning") == len(kinds)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9, 1e-12])
def test_a_wrong_solution_never_comes_in_silence(tolerance):
    x = np.linspace(0, 10, 500)
    a, b = np.exp(-(np.subtract.outer(x, x) ** 2) / 2), gaussian(500)
    h, found = package.compress(a, tol=tolerance, hermitian=True), []
    for shift in np.logspace(1, -10, 12):
        if messages := warned(lambda shift=shift: found.append(h.factor(shift))):
            with pytest.raises(package.AccuracyError, match="no correct digit"):
                found[-1].solve(b)
        else:
            assert error(found[-1].solve(b), np.linalg.solve(a + shift * np.eye(500), b)) < 0.1
        assert not messages or shift < 1e4 * tolerance
