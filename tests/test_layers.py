"""Imports run one way, so that each package can be read without those above it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jdenoise"
FOUNDATION = {"errors", "core"}
MAY_IMPORT = {
    "errors": set(),
    "core": {"errors"},
    "pde": FOUNDATION,
    "imaging": FOUNDATION,
    "storage": FOUNDATION | {"pde"},
    "multiscale": FOUNDATION | {"pde"},
    "neural": FOUNDATION | {"pde", "imaging"},
    "noise": FOUNDATION | {"imaging"},
    "methods": FOUNDATION | {"storage"},
    # These two know models only by `Denoiser`, and so import none.
    "inference": FOUNDATION | {"imaging", "noise", "methods"},
    "training": FOUNDATION | {"imaging", "noise", "methods", "storage"},
    "cli": FOUNDATION | {"imaging", "noise", "methods", "storage", "inference", "training"},
    "__main__": {"cli"},
    "__init__": set(),
}


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("jdenoise."))


def test_every_form_of_import_is_seen():
    source = "import jdenoise.cli.batch\nif x:\n from jdenoise import methods\nfrom jdenoise.pde import x"
    assert set(imported_layers(source)) == {"cli", "methods", "pde"}


@pytest.mark.parametrize(
    "layer", sorted({path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")})
)
def test_a_layer_imports_only_those_below_it(layer):
    name, paths = Path(layer).stem, list((PACKAGE / layer).rglob("*.py")) or [PACKAGE / layer]
    for path in paths:
        assert set(imported_layers(path.read_text(encoding="utf-8"))) <= MAY_IMPORT[name] | {name}, path
