"""Solving with the true operator."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gmres

import hbs as package
import oracles
from harness import compress, hbs, refused, through
from oracles import error, gaussian


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_loose_matrix_gives_full_accuracy(is_complex):
    a, widths = oracles.kernel(400, is_complex), []
    h, b = package.compress(a, tol=0.1), gaussian((400, 40), True) * np.logspace(-100, 100, 40)
    b[:, 3] = 0
    counted = LinearOperator(a.shape, None, matmat=lambda x: widths.append(x.shape[1]) or a @ x, dtype=a.dtype)
    x = h.solve(b, operator=counted, rtol=1e-12)
    residuals = np.linalg.norm(a @ x - b, axis=0)
    assert np.all(residuals <= 1.01e-12 * np.linalg.norm(b, axis=0)) and h.report["true_residual"] <= 1e-12
    assert len(widths) == h.report["iterations"] + 1 and widths[0] == (39 if is_complex else 78)
    assert error(h.solve(b[:, 20], operator=a, adjoint=True), np.linalg.solve(a.conj().T, b[:, 20])) < 1e-9
    steps = []
    preconditioned = aslinearoperator(a) @ h.factor().inverse
    gmres(preconditioned, b[:, 20], rtol=1e-10, restart=99, callback=steps.append, callback_type="pr_norm")
    h.solve(b[:, 20], operator=a)
    assert h.report["iterations"] == len(steps) > 2
    for operator in (a, a + 2j * np.eye(400)):
        x = h.factor(2j).solve(b[:, 20].real, operator=operator)
        assert error(x, np.linalg.solve(a + 2j * np.eye(400), b[:, 20].real)) < 1e-9


@pytest.mark.parametrize("added", [1e-3, 1e-3 * np.linspace(1, 2, 600)])
def test_which_system_is_solved(added):
    t, b = np.linspace(0, 1, 600), gaussian(600)
    k = 1 / (1 + 100 * abs(t[:, None] - t))
    a, shift = k + np.diag(added * np.ones(600)), np.diag(added * np.ones(600))
    loose, tight = (package.compress(k, tol=tol, hermitian=True).factor(added) for tol in (1e-3, 1e-10))
    for factors, operator, asked, is_added in [
        (tight, k, None, True),
        (tight, a, None, False),
        (tight, a, True, True),
        (loose, k, True, True),
        (loose, k, False, False),
        (loose, a, False, False),
        (loose, a, "no", False),
    ]:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            x = factors.solve(b, operator=operator, add_shift=asked)
        assert factors.report["shift_added"] == is_added and error((operator + is_added * shift) @ x, b) < 1e-9
    for operator in (k, a):
        with pytest.raises(ValueError, match="add_shift=False.*add_shift=True"):
            loose.solve(b, operator=operator)


def test_the_program_says_which_system_is_solved():
    a, b = oracles.kernel(300), gaussian(300)
    compress(a, "--tol 1e-2")
    np.save("b.npy", b)
    line = "solve A.h5 b.npy --matrix A.npy --output x.npy --shift"
    refused(f"{line} 1e-5 --rtol 1e-12", 2, "--add-shift no", n=3)
    for flags, shift in [("1e-5 --add-shift yes", 1e-5), ("1e-5 --add-shift no", 0), ("1e-15", 1e-15)]:
        report = hbs(f"{line} {flags} --rtol 1e-12", n=3)
        assert report["shift_added"] == (shift > 0) and not report["warnings"]
        assert error((a + shift * np.eye(300)) @ np.load("x.npy"), b) < 1e-11
    refused("solve A.h5 b.npy --add-shift yes --output x.npy", 2, "--add-shift needs the true operator")
    refused(f"{line} 1 --add-shift perhaps", 2, "perhaps")
    hbs("factor A.h5 --shift 1 --add-diagonal b.npy --output F.h5")
    for shift in (0, 1, 2):
        refused(f"solve F.h5 b.npy --shift {shift} --output x.npy", 2, "another shift or diagonal")


@pytest.mark.parametrize(("shift", "n"), [(1, 3), (0.01j, 1)])
def test_entries_that_have_the_shift_do_not_get_it_again(shift, n):
    a, b = oracles.kernel(300), gaussian(300)
    np.save("A.npy", a)
    np.save("shifted.npy", shifted := a + shift * np.eye(300))
    np.save("p.npy", -np.arange(300))
    np.save("b.npy", b)
    hbs("skeletonize --matrix A.npy --points p.npy --tol 1e-6 --strong --output A.h5")
    for operator, is_added in [("A.npy", True), ("shifted.npy", False), ("shifted.npy --add-shift no", False)]:
        report = hbs(f"solve A.h5 b.npy --shift {shift} --matrix {operator} --output x.npy", n=n)
        assert report["shift_added"] == is_added and report["iterations"] <= 2 and not report["warnings"]
        assert error(shifted @ np.load("x.npy"), b) < 1e-10


def test_it_begins_again_after_a_hundred_steps():
    a = np.diag(np.logspace(0, 3, 400))
    h = package.compress(np.eye(400), rank=2)
    assert error(h.solve(a.sum(axis=1), operator=a, max_steps=900), np.ones(400)) < 1e-7
    assert 100 < h.report["iterations"] < 900


def test_the_program(plugin):
    hbs("compress --problem bie --size 600 --tol 1e-2 --output A.h5")
    a, b = oracles.bie(600), gaussian((600, 2), True)
    Path("true.toml").write_text("tol = 1e-3\n[operator]\nproblem = 'bie'\nsize = 600\n")
    for source, n in [("--problem bie --size 600", 1), ("--operator true.toml", 3)]:
        x = through("solve", b, f"{source} --rtol 1e-12 --shift 0.25", n=n)
        assert error(x, np.linalg.solve(a + 0.25 * np.eye(600), b)) < 1e-11
    line = "solve A.h5 in.npy --output x.npy"
    report = hbs(f"{line} --operator true.toml --max-steps 2", status=3, n=2)
    assert report["iterations"] == 2 and report["products"] == 6 and "--max-steps" in report["stderr"]
    residuals = np.linalg.norm(a @ np.load("x.npy") - b, axis=0) / np.linalg.norm(b, axis=0)
    assert report["true_residual"] == pytest.approx(residuals.max(), rel=1e-3)
    refused(f"{line} --rtol 1e-8", 2, "true operator")
    refused(f"{line} --problem bie --size 601", 2, "601", "600", n=2)
    refused(f"{line} --operator true.toml --rtol 0", 2, "between 0 and 1")
    refused(f"{line} --sketch S.h5", 2, "sketch")

    compress(oracles.plugin_matrix(600) + 0.01 * np.eye(600), "--rank 3")
    x = through("solve", b, f"--plugin {plugin} --plugin-args size=600")
    assert error(x, np.linalg.solve(oracles.plugin_matrix(600), b)) < 1e-9
    report = hbs(f"{line} --plugin {plugin} --plugin-args size=600,noise=1e-7", status=3, n=3)
    assert report["shortfall"] == "noise" and "noise" in report["stderr"] and report["iterations"] < 20
    refused(f"{line} --plugin {plugin} --plugin-args size=600,nan=1", 1, "NaN", n=3)
    refused(f"{line} --plugin {plugin} --plugin-args size=600,fail=2", 1, "status 7", n=3)


def test_errors_and_warnings():
    a = oracles.kernel(200)
    h, b = package.compress(a, tol=1e-2), np.ones(200)
    with pytest.warns(package.AccuracyWarning, match="no progress"):
        assert not h.solve(b, operator=0 * a).any()
    with pytest.warns(package.AccuracyWarning, match="rounding"):
        h.solve(b, operator=a, rtol=1e-18)
    for arguments in [{"rtol": 1e-3}, {"operator": a[1:, 1:]}, {"operator": a, "max_steps": 0}]:
        with pytest.raises(ValueError):
            h.solve(b, **arguments)
    with pytest.raises(ValueError, match="NaN"):
        h.solve(b * np.nan, operator=a)
    with pytest.raises(ZeroDivisionError):
        h.solve(b, operator=LinearOperator(a.shape, lambda x: 1 // 0, dtype=float))


def test_a_guess_a_restart_and_the_residuals():
    a, b = oracles.kernel(400), gaussian((400, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        h, heard = package.compress(a + 0.3 * np.diag(np.sin(np.arange(400))), tol=0.1), []
    x = h.solve(b, operator=a, callback=lambda *step: heard.append(step))
    steps, residuals = h.report["iterations"], h.report["residuals"]
    assert [step for step, _ in heard] == list(range(1, steps + 1)) and residuals[-1] == h.report["true_residual"]
    assert residuals == pytest.approx([residual for _, residual in heard], rel=1e-3)
    with pytest.warns(package.AccuracyWarning):
        third = h.solve(b, operator=a, max_steps=3)
    assert residuals[2] == pytest.approx(max(np.linalg.norm(a @ third - b, axis=0) / np.linalg.norm(b, axis=0)))
    assert np.array_equal(h.solve(b, operator=a, x0=x), x) and h.report["residuals"] == []
    assert error(h.solve(b, operator=a, x0=third), x) < 1e-8 and h.report["iterations"] < steps
    assert error(h.solve(b, operator=a, restart=1), x) < 1e-8 and h.report["iterations"] > steps
    with pytest.raises(ZeroDivisionError):
        h.solve(b, operator=a, callback=lambda step, residual: 1 / (step - 2))
    for given, cause in [({"x0": x[:, 0]}, "x0 is 400 x 1"), ({"x0": x * np.nan}, "NaN"), ({"restart": 0}, "restart")]:
        with pytest.raises(ValueError, match=cause):
            h.solve(b, operator=a, **given)
    with pytest.raises(ValueError, match="x0 needs the true operator"):
        h.solve(b, x0=x)


def test_a_guess_in_the_program():
    a, b = oracles.kernel(300), gaussian(300)
    compress(a, "--tol 1e-2")
    for shifted in (a, a + np.eye(300)):
        np.save("true.npy", shifted)
        np.save("b.npy", b)
        np.save("x.npy", np.linalg.solve(a + np.eye(300), b) + 1e-9j)
        report = hbs("solve A.h5 b.npy --shift 1 --matrix true.npy --guess x.npy --restart 5 --output x.npy", n=3)
        assert 0 < len(report["residuals"]) == report["iterations"] <= 2 and report["shift_added"] == (shifted is a)
        assert error(np.load("x.npy"), np.linalg.solve(a + np.eye(300), b)) < 1e-9
