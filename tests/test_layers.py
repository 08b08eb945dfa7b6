"""Imports run one way, so that each package can be read without those above it."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jdenoise"
FOUNDATION = {"errors", "core", "linear"}
MAY_IMPORT = {
    "errors": set(),
    "core": {"errors"},
    "linear": {"errors", "core"},
    "pde": FOUNDATION,
    "imaging": FOUNDATION,
    "storage": FOUNDATION | {"pde", "neural"},
    "multiscale": FOUNDATION | {"pde"},
    "functional": FOUNDATION | {"pde", "multiscale"},
    "neural": FOUNDATION | {"pde", "imaging"},
    "noise": FOUNDATION | {"imaging"},
    "stacks": FOUNDATION | {"imaging", "noise"},
    "methods": FOUNDATION | {"storage"},
    # These two know models only by `Denoiser`, and so import none.
    "inference": FOUNDATION | {"imaging", "noise", "stacks", "methods"},
    "training": FOUNDATION | {"imaging", "noise", "methods", "storage", "inference"},
    "cli": FOUNDATION | {"imaging", "noise", "methods", "storage", "inference", "training"},
    "__main__": {"cli"},
    "__init__": set(),
}
# By module, with a package as its `__init__`.
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
}


def imported(source):
    """The dotted name of all that it imports, wherever in the file."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def importers_of(package, sources):
    return {
        module
        for module, source in sources.items()
        if any(f"{name}.".startswith(f"{package}.") for name in imported(source))
    }


def layer_breaches(sources):
    return {
        (module, name)
        for module, source in sources.items()
        for name in imported(source)
        if name.startswith("jdenoise.")
        and name.split(".")[1] not in {layer := module.split(".")[1], *MAY_IMPORT[layer]}
    }


def import_circle(sources):
    """Some files that import each other in a circle, or None."""

    def file_of(name):
        parent = name.rpartition(".")[0]
        places = (name, f"{name}.__init__", parent, f"{parent}.__init__")
        return next(filter(sources.__contains__, places), None)

    graph = {module: set(map(file_of, imported(source))) for module, source in sources.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_a_layer_imports_only_those_below_it():
    assert not layer_breaches(SOURCES)


def test_no_files_import_each_other_in_a_circle():
    assert import_circle(SOURCES) is None


def test_nothing_imports_the_internals_of_jax():
    assert not importers_of("jax._src", SOURCES)


def test_importing_the_package_installs_no_hook():
    script = "import sys; finders = list(sys.meta_path); import jdenoise; assert sys.meta_path == finders"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("place", ["{}", "def f():\n {}", "if TYPE_CHECKING:\n {}"])
@pytest.mark.parametrize("form", ["import {}.{}", "from {} import {}", "from {}.{} import x"])
def test_each_check_sees_every_form_of_import(place, form):
    def importing(package, name):
        return {"jdenoise.core.a": place.format(form.format(package, name))}

    assert importers_of("jax._src", importing("jax", "_src"))
    assert layer_breaches(importing("jdenoise", "cli"))
    for file in ("jdenoise.core.b", "jdenoise.core.b.__init__"):
        chain = importing("jdenoise.core", "b") | {file: "import jdenoise.core.c"}
        assert import_circle(chain | {"jdenoise.core.c": ""}) is None
        assert len(set(import_circle(chain | {"jdenoise.core.c": "import jdenoise.core.a"}))) == 3
