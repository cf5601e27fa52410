"""The built-in operators, their physics, and the pictures."""

import json
import xml.etree.ElementTree as xml
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.special import hankel1

import oracles
from harness import HBS, TOP, hbs, large, refused, run, through
from oracles import Contour, error

# The dense double layer divides the rounding of a point by the square of its distance h to the next, and weighs that
# by h. With h near 4 / N in the kernel's units, its own entries are off by N ε / 4.
LAYER = 1999 * np.finfo(float).eps / 4


@pytest.mark.parametrize("problem, allowed", [("bie", LAYER), ("ntd", 1e-12), ("helmholtz", LAYER), ("frontal", 1e-13)])
@pytest.mark.parametrize("size", [999, large(1999)])
def test_fast_products(problem, allowed, size):
    a = getattr(oracles, problem)(size)
    for n in (1, 3, 5):
        hbs(f"sketch --problem {problem} --size {size} --columns 3 --output S{n}.h5", n=n)
        with h5py.File(f"S{n}.h5") as file:
            assert error(file["y"][:], a @ file["omega"][:]) < allowed
            assert error(file["z"][:], a.conj().T @ file["psi"][:]) < allowed


@pytest.mark.parametrize("problem, allowed", [("bie", 5e-6), ("ntd", 1e-12), ("frontal", 5e-12)])
def test_the_papers_settings(problem, allowed):
    report = hbs(["compress", TOP / f"configs/{problem}.toml", "--output", "A.h5"], n=2)
    assert report["size"] == 3840 and report["relative_error"] < allowed


def test_bie_of_a_constant():
    hbs("compress --problem bie --size 20000 --tol 1e-12 --output A.h5")
    assert abs(through("apply", np.ones(20000)) - 0.25).max() < 1e-12


def test_ntd_converges_at_sixth_order():
    def failure(n):
        contour = Contour(n)
        z = contour.z - (0.1 + 0.2j)
        hbs(f"compress --problem ntd --size {n} --tol 1e-12 --output A.h5")
        return error(through("apply", (contour.normal / z**2).real), (1 / z).real)

    coarse, fine = failure(400), failure(800)
    assert fine < 1e-6 and 5.5 < np.log2(coarse / fine) < 7.5


def test_helmholtz_recovers_a_point_source():
    contour, k, source = Contour(1600), 7.5, 0.1 + 0.2j
    hbs(f"compress --problem helmholtz --wavenumber {k} --size 1600 --tol 1e-11 --output A.h5", n=2)
    density = through("solve", hankel1(0, k * abs(contour.z - source)), n=3)
    targets = 2.5 * np.exp(1j * np.arange(7))
    field = contour.combined_field(targets[:, None] - contour.z, k) @ (contour.weight * density)
    assert error(field, hankel1(0, k * abs(targets - source))) < 1e-7


def labels(file):
    return [node.text.strip() for node in xml.parse(file).iter("{http://www.w3.org/2000/svg}text") if node.text]


def test_pictures_show_the_data_and_keep_text_as_text():
    for size in (500, 5000):
        report = hbs(f"compress --problem bie --size {size} --tol 1e-6 --check --output <b>&.h5")
        Path(f"{size}.json").write_text(json.dumps(report | {"problem": "</text><script>\x01"}))
    run(HBS, "plot", "500.json", "5000.json", "--output", "panels.svg", n=2)
    assert {"Floats per unknown", "1e3"} <= set(labels("panels.svg"))
    assert any(label.startswith("</text><script>,") for label in labels("panels.svg"))
    run(HBS, "plot", "<b>&.h5", "--output", "blocks.svg", n=3)
    with h5py.File("<b>&.h5") as file:
        nodes = file["nodes"][:]
    assert {"<b>&.h5", str(min(nodes[1, 2], nodes[len(nodes) // 2 + 1, 3]))} <= set(labels("blocks.svg"))
    Path("other.json").write_text("{}")
    refused("plot other.json --output x.svg", 2, "not a report")
