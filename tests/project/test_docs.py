"""The code in the README and the manual runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
from libraries import gpu_library
from matplotlib import pyplot

import sketchls

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, gpu):
    found = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [code for code in found if code.startswith("# needs a GPU") == gpu]


@pytest.mark.parametrize(
    ("page", "gpu"),
    [
        pytest.param(page, gpu, id=f"{page.name}-{gpu}", marks=[pytest.mark.gpu] * gpu)
        for page in PAGES
        for gpu in (False, True)
        if blocks(page, gpu)
    ],
)
@pytest.mark.parametrize("short_cut", [True], indirect=True)
def test_the_examples_run(page, gpu, tmp_path, monkeypatch):
    if gpu:
        gpu_library()
    for library in re.findall(r"^import (torch|jax)$", "".join(blocks(page, gpu)), re.MULTILINE):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("Agg")
    namespace = {}
    for code in blocks(page, gpu):
        exec(compile(code, page.name, "exec"), namespace)
    pyplot.close("all")
    assert any("sketchls" in code for code in blocks(page, gpu))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_fits_the_width_of_the_site(page):
    for code in re.findall(r"^```\w+\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL):
        assert not [line for line in code.splitlines() if len(line) > 80]


def test_the_readme_shows_a_sketch():
    [code] = blocks(ROOT / "README.md", gpu=False)
    namespace = {}
    exec(code, namespace)
    assert namespace["solution"].method == "spir"
    assert 0 < namespace["solution"].sketch_size < len(namespace["A"]) / 4


def test_the_changelog_begins_with_this_version():
    versions = re.findall(r"^## (\S+)$", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert versions[0] == sketchls.__version__
