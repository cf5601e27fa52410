"""The structure that docs/development.md describes."""

import re

from harness import TOP

SOURCE = TOP / "src"
FRONT_ENDS = {"cli", "capi"}


def code(path):
    """Without comments and unit tests."""
    return re.sub(r"(?m)^\s*//.*$", "", path.read_text().split("#[cfg(test)]\nmod tests {")[0])


def files():
    for path in SOURCE.rglob("*.rs"):
        module = path.relative_to(SOURCE).parts[0].removesuffix(".rs")
        if module not in ("lib", "main") and path.name != "tests.rs":
            yield module, path


def test_imports_point_down():
    table = (TOP / "docs/development.md").read_text().split("## Layout")[1].split("\n## ")[0]
    order = [name for row in re.findall(r"(?m)^\| (`.*?) \|", table)[1:] for name in re.findall(r"`(\w+)", row)]
    assert sorted(order) == sorted({module for module, _ in files()})
    home = {name: name for name in order}
    for module, names in re.findall(r"pub(?:\(crate\))? use (\w+)::([^;]+);", code(SOURCE / "lib.rs")):
        home |= {name: module for name in re.findall(r"\w+", names) if name not in order}
    for module, path in files():
        for used in re.findall(r"\bcrate::(\{[^;]+|\w+)", code(path)):
            for name in re.findall(r"(?<![:\w])\w+", used):
                # `compress` is a function too.
                assert order.index(home[name]) >= order.index(module), f"{path} uses {name}"


def test_generic_code_takes_the_lean_bound():
    # Only faer's sparse factorizations need `Scalar`, and what builds an operator with one.
    heavy = {path.relative_to(SOURCE).as_posix() for _, path in files() if re.search(r"\w: Scalar\b", code(path))}
    assert {name for name in heavy if not name.startswith("scalar/")} == {
        "operator/interior.rs",
        "operator/sparse.rs",
        "problems/mod.rs",
        "source/build.rs",
    }


def test_no_step_reads_a_report():
    readers = {path.name for module, path in files() if module not in FRONT_ENDS and ".report()" in code(path)}
    # They only copy one: into a file, or into the report of what they make.
    assert readers == {"save.rs", "mod.rs", "iterate.rs", "root.rs", "shifting.rs", "given.rs"}


def test_the_library_names_options_as_values():
    # What `source` says is about the program's own flags, and the launcher's are those of Slurm.
    for module, path in files():
        if module not in FRONT_ENDS | {"source", "message"} and path.name != "launcher.rs":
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
    wanted = {name: text.count(",") + (text != "void") for name, text in calls.items() if name + "_f" not in calls}
    assert {name: count for name, count in bound.items() if name.startswith("hbs_")} == wanted
    assert all(re.search(rf"(function|subroutine) {name.removesuffix('_f')}\(", fortran) for name in wanted)
    for name, value in re.findall(r"#define (HBS_\w+) (\d+)", header):
        assert re.search(rf"\b{name} = {value}\b", fortran), name
    structures = re.findall(r"(?s)typedef struct (\w+) \{(.*?)\}", header)
    assert len(structures) == 5
    for name, body in structures:
        fields = re.findall(r"(\w+)(?:\[(\d+)\]|\)\(.*\))?;", body)
        declared = re.search(rf"(?s)type, bind\(c\) :: {name}\n(.*?)end type", fortran)[1]
        assert re.findall(r"(\w+)(?:\((\d+)\))? = ", declared) == fields, name
