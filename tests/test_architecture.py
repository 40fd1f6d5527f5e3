"""The shape of the package: its exports, and the direction of its imports."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import sketchls

PACKAGE = Path(sketchls.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"
ROWS = re.findall(r"^\| (`.*?) \|", (DOCS / "architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
ORDER = re.findall(r"`(\w+)`", " ".join(ROWS))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    own = ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    for module in imports(path):
        package, layer, *_ = [*module.split("."), "__init__"]
        assert package != "sketchls" or ORDER.index(layer) >= own, module


def test_methods_name_no_back_end_or_kind_of_matrix():
    used = {module for path in (PACKAGE / "_methods").glob("*.py") for module in imports(path)}
    assert not [module for module in used if re.search("_backends|_matrices|scipy|numba|cupy", module)]


def test_the_exports():
    functions = {"solve", "factorize", "lstsq", "backward_error"}
    classes = {"Solution", "Factorization", "SparseSign", "Gaussian", "SRTT", "RankWarning", "ConvergenceWarning"}
    assert set(sketchls.__all__) == functions | classes
    assert all(getattr(sketchls, name).__doc__ for name in sketchls.__all__)


@pytest.mark.parametrize("name", ["solve", "factorize", "Factorization.solve", "lstsq", "backward_error"])
def test_the_signatures_are_those_in_the_manual(name):
    manual = " ".join((DOCS / "interface.md").read_text(encoding="utf-8").replace('"', "'").split())
    function = sketchls.Factorization.solve if "." in name else getattr(sketchls, name)
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    assert f" {name}{inspect.Signature([p for p in parameters if p.name != 'self'])} ->" in manual
