"""The structure that docs/development.md describes, as far as the compiler does not enforce it."""

import graphlib
import re
from pathlib import Path

import pytest

from harness import TOP

SOURCE = TOP / "src"
CRATES = [SOURCE, TOP / "python/src", *sorted(TOP.glob("crates/*/src"))]


def code(path):
    """Without comments and unit tests."""
    return re.sub(r"(?m)^\s*//.*$", "", path.read_text().split("#[cfg(test)]\nmod tests {")[0])


def files(crate):
    return [path for path in crate.rglob("*.rs") if path.name not in ("lib.rs", "main.rs", "tests.rs")]


def imports(path, visibility=""):
    """The path of each imported name, as a list."""
    for prefix, names in re.findall(rf"(?m)^{visibility}use ((?:\w+::)+)([^;]+);", code(path)):
        yield from ((prefix + name).split("::") for name in re.findall(r"[\w:*]+", names))


def home(crate, path, parts):
    """The file that defines what `path` calls by this name, if that is in the crate."""
    first, *rest = parts
    folder = path.parent if path.stem in ("mod", "lib") else path.with_suffix("")
    module = {"crate": [crate / "lib.rs"], "super": [folder.parent / "mod.rs", folder.parent / "lib.rs"]}.get(
        first, [folder / f"{first}.rs", folder / first / "mod.rs"]
    )
    for file in filter(Path.exists, module):
        return home(crate, file, rest) if rest and rest != ["self"] else file
    if rest:
        return None
    for passed_on in imports(path, r"(?:pub(?:\(\w+\))? )?"):
        if passed_on[-1] == first:
            return home(crate, path, passed_on)
    return None if path.stem == "lib" else path


def graph(crate):
    def used(path):
        in_full = re.findall(r"(?<!use )(?<!\(in )\b(?:crate|super)(?:::\w+)+", code(path))
        return {home(crate, path, parts) for parts in [*imports(path), *(name.split("::") for name in in_full)]}

    return {path: used(path) - {None, path, crate / "tests.rs"} for path in files(crate)}


@pytest.mark.parametrize("crate", CRATES, ids=lambda crate: crate.parent.name)
def test_no_files_import_each_other_in_a_circle(crate):
    edges = graph(crate)
    assert any(edges.values())
    graphlib.TopologicalSorter(edges).prepare()


def test_imports_point_down_the_manuals_list():
    table = (TOP / "docs/development.md").read_text().split("## Modules")[1].split("\n## ")[0]
    order = [name for row in re.findall(r"(?m)^\| (`.*?) \|", table)[1:] for name in re.findall(r"`(\w+)", row)]
    place = {path: order.index(path.relative_to(SOURCE).parts[0].removesuffix(".rs")) for path in files(SOURCE)}
    for path, used in graph(SOURCE).items():
        assert all(place[other] >= place[path] for other in used), path


def test_few_files_tell_the_kinds_of_matrix_apart():
    # A kernel is cast down from an operator, and not from a matrix.
    asks = re.compile(r"(?<!as_any\(\)\?\.)downcast|\.hbs\([^;]*is_(ok|err)")
    telling = [path for path in files(SOURCE) if asks.search(code(path))]
    assert 1 <= len(telling) <= 4, telling


def test_the_library_names_options_as_values():
    # What `source` says is about the program's own flags, and the launcher's are those of Slurm.
    for path in (path for crate in CRATES for path in files(crate)):
        if not {"cli", "source", "message.rs", "launcher.rs"} & set(path.relative_to(TOP).parts):
            assert not re.search(r"(?<![\w-])--[a-z]", code(path)), path


def test_fortran_covers_the_header():
    header = re.sub(r"(?s)/\*.*?\*/", "", (TOP / "include/hbs.h").read_text())
    fortran = re.sub(r"(?m)!.*$", "", (TOP / "include/hbs.f90").read_text()).replace("&\n", "")
    calls = dict(re.findall(r"\b(hbs_\w+)\(([^)]*)\);", header))
    bound = {}
    for own, arguments, name in re.findall(
        r'(?:function|subroutine) (\w+)\((.*?)\)\s+bind\(c(?:, name="(\w+)")?', fortran
    ):
        bound[name or own] = len(re.findall(r"\w+", arguments))
    wanted = {name: text.count(",") + (text != "void") for name, text in calls.items()}
    assert {name: count for name, count in bound.items() if name.startswith("hbs_")} == wanted
    assert all(re.search(rf"(function|subroutine) {name}\(", fortran) for name in wanted)
    for name, value in re.findall(r"#define (HBS_\w+) (\d+)", header):
        assert re.search(rf"\b{name} = {value}\b", fortran), name
    structures = re.findall(r"(?s)typedef struct (\w+) \{(.*?)\}", header)
    assert len(structures) == 6
    for name, body in structures:
        fields = re.findall(r"(\w+)(?:\[(\d+)\]|\)\(.*\))?;", body)
        declared = re.search(rf"(?s)type, bind\(c\) :: {name}\n(.*?)end type", fortran)[1]
        assert re.findall(r"(\w+)(?:\((\d+)\))? = ", declared) == fields, name
