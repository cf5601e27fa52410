"""Every front end has every option, spells it in its own way, and drops none in silence."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import hbs as package
import oracles
from harness import HBS, TOP, compress, datasets, hbs, refused, run


def kinds(report):
    return [warning["kind"] for warning in report["warnings"]]


def test_each_option_is_a_flag_a_key_and_an_argument():
    # The manual's table and Python's signature are written by hand, and the flags are generated.
    table = (TOP / "docs/commands.md").read_text().split("## Options of `compress`")[1].split("\n## ")[0]
    listed = set(re.findall(r"`--([a-z-]+)", table))
    assert listed <= set(re.findall(r"--([a-z-]+)", run(HBS, "compress", "--help").stdout))
    of_files = {"shift", "add-diagonal", "point-columns", "points-at", "no-balance", "balance-by", "dry-run"}
    names = {name.replace("-", "_") for name in listed - of_files}
    for function in package.compress, package.compress_sketch, package.skeletonize, package.petsc.PC:
        parameters = inspect.signature(function).parameters.values()
        assert names <= {parameter.name for parameter in parameters}
        assert all(own.kind != own.VAR_KEYWORD and own.annotation != own.empty for own in parameters)
    a = oracles.kernel(300)
    options = {"tol": 1e-6, "leaf_size": 30, "columns": 60, "max_columns": 200, "seed": 5, "check": True}
    package.compress(a, **options).save("python.h5")
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items()).replace("True", "")
    assert compress(a, flags)["relative_error"] < 1e-6
    Path("c.toml").write_text("".join(f"{k.replace('_', '-')} = {str(v).lower()}\n" for k, v in options.items()))
    report = hbs("compress c.toml --matrix A.npy --output B.h5", n=3)
    assert report["seed"] == 5 and report["relative_error"] < 1e-6 and datasets("B.h5") == datasets("A.h5")
    assert datasets("python.h5")["nodes"] == datasets("A.h5")["nodes"]


def test_bad_options():
    for text, cause in [
        ("tol = 'small'", "line 1"),
        ("rank = 3\nseed = -1", "line 2"),
        ("leaf_size = 4", "`leaf-size`"),
    ]:
        Path("c.toml").write_text(text)
        refused("compress c.toml --problem bie --size 99 --output A.h5", 2, cause, n=2)
    with pytest.raises(TypeError, match="leafsize"):
        package.compress(np.eye(9), rank=1, leafsize=3)


def test_python_spells_options_as_arguments():
    a = oracles.kernel(300)
    for options, words in [({"strong": True}, "strong=True needs.*with points"), ({"columns": 40}, "use rank=")]:
        with pytest.raises(ValueError, match=words):
            package.compress(a, rank=30, **options)
    with pytest.raises(ValueError, match="hermitian is 'perhaps'"):
        package.compress(a, rank=30, hermitian="perhaps")
    # A name of the user's is no option.
    with pytest.raises(ValueError, match="--max-columns.h5"):
        package.compress_sketch("--max-columns.h5", rank=3)
    with pytest.warns(package.AccuracyWarning, match="raising max_columns if"):
        assert "--max-columns" in package.compress(a, tol=1e-13, max_columns=50).report["advice"]


def test_no_option_is_dropped_in_silence():
    a = oracles.kernel(300)
    np.save("S.npy", (1 + 0j) * (a + a.T))
    compress(a, "--rank 20 --seed 3 --keep-sketch S.h5")
    Path("c.toml").write_text("tol = 1e-3\nstrong = false\n")
    for line, name in [
        ("compress --sketch S.h5 --rank 20 --columns 70", "--columns"),
        ("compress --sketch S.h5 --rank 20 --seed 4", "--seed"),
        ("compress --sketch S.h5 --rank 20 --batch 4", "--batch"),
        ("compress --matrix A.npy --tol 1e-3 --columns 5", "--columns"),
        ("compress --matrix S.npy --tol 1e-3 --hermitian --symmetric", "--symmetric"),
        ("sketch --matrix S.npy --columns 3 --hermitian --symmetric", "--symmetric"),
        ("compress --problem bie --size 20 --products 20 --keep-sketch T.h5", "--keep-sketch"),
        ("sketch c.toml --matrix A.npy --columns 3", "--tol"),
    ]:
        report = hbs(f"{line} --output B.h5", n=2)
        assert kinds(report) == ["ignored_option"] and report["stderr"].count(f"{name} is not used") == 1, line
    assert kinds(hbs("compress --sketch S.h5 --rank 20 --seed 3 --columns 60 --output B.h5")) == []
    with pytest.warns(package.AccuracyWarning, match="^seed is not used"):
        package.compress_sketch("S.h5", rank=20, seed=1)
    with pytest.raises(ValueError, match="check=True needs the operator"):
        package.compress_sketch("S.h5", rank=20, check=True)
