"""The shape of the package: its exports, and the direction of its imports."""

import ast
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path
from typing import get_args

import pytest
import reference

import sketchls
from sketchls._solver.methods import METHODS, MethodName
from sketchls._solver.routes import ROUTES
from sketchls._typing import FactorOptions, SolveOptions

PACKAGE = Path(sketchls.__file__).parent
DOCS = Path(__file__).parents[2] / "docs"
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


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def own_modules_imported_by(path):
    """Those inside a function, and those that are only for type checking, count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def test_imports_make_no_circle():
    graph = {name: set(own_modules_imported_by(path)) for name, path in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)  # A circle raises, and is named.


def test_no_two_classes_share_a_name():
    counts = Counter(node.name.lstrip("_") for _, node in nodes(ast.ClassDef))
    assert not [name for name, count in counts.items() if count > 1]


def test_methods_name_no_back_end_or_kind_of_matrix():
    used = {module for path in (PACKAGE / "_solver" / "methods").glob("*.py") for module in imports(path)}
    assert not [module for module in used if re.search(r"_backends|_matrices(?!\.penalty)|scipy|numba|cupy", module)]


def test_the_exports():
    functions = {"solve", "factorize", "lstsq", "backward_error"}
    classes = {"Solution", "Factorization", "Accumulator", "Rows", "SparseSign", "Gaussian", "SRTT"}
    classes |= {f"{cause}Warning" for cause in ("Rank", "Convergence", "Noise", "Ridge", "Label", "Conversion")}
    assert set(sketchls.__all__) == functions | classes
    page = (DOCS / "reference.md").read_text(encoding="utf-8")
    assert all(f":: sketchls.{name}\n" in page for name in sketchls.__all__)


def nodes(kind):
    """Every node of this kind in the source, after the path of its file."""
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield path.relative_to(PACKAGE).as_posix(), node


def files_that_name(*names):
    return {path for path, node in nodes(ast.Name) if node.id in names}


def test_a_private_member_is_used_only_by_its_own_class():
    own = {}
    for path, node in nodes(ast.Attribute):
        if ast.unparse(node.value) == "self":
            own.setdefault(path, set()).add(node.attr)
    for path, node in nodes(ast.FunctionDef):
        own.setdefault(path, set()).add(node.name)
    anywhere = set().union(*own.values()) - {"_replace", "_asdict", "_fields"}  # These are public in a named tuple,
    anywhere -= {"_name"}  # and this is how Dask identifies an expression.

    def is_trespass(path, node):
        is_private = node.attr.startswith("_") and not node.attr.endswith("__")
        is_inside = ast.unparse(node.value) in ("self", "cls", "super()") or node.attr in own.get(path, ())
        return is_private and node.attr in anywhere and not is_inside

    assert not [f"{path}: {ast.unparse(node)}" for path, node in nodes(ast.Attribute) if is_trespass(path, node)]


def test_one_file_decides_the_rank():
    makers = {path for path, node in nodes(ast.Call) if ast.unparse(node.func) == "Rank"}
    assert makers == {"_solver/factor/rank.py"}


def test_nothing_outside_their_folder_names_a_route():
    assert all(path.startswith("_solver/routes/") for path in files_that_name(*(route.__name__ for route in ROUTES)))


def test_every_list_of_methods_is_whole():
    assert set(get_args(MethodName)) == set(reference.METHODS) == set(METHODS)


@pytest.mark.parametrize(("function", "options"), [("solve", SolveOptions), ("factorize", FactorOptions)])
def test_the_typed_keywords_are_the_real_ones(function, options):
    parameters = inspect.signature(getattr(sketchls, function)).parameters.values()
    keywords = {
        parameter.name: parameter.annotation for parameter in parameters if parameter.kind.name == "KEYWORD_ONLY"
    }
    assert keywords == options.__annotations__


def test_only_the_table_knows_the_names_of_methods():
    read_a_solution = PACKAGE.glob("_cli/*.py")  # as a user would
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "_solver" / "methods" / "__init__.py", *read_a_solution}:
        comparisons = [n for n in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(n, ast.Compare)]
        constants = {n.value for c in comparisons for n in ast.walk(c) if isinstance(n, ast.Constant)}
        assert not constants & set(METHODS), path
