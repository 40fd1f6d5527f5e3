"""The notebooks run from any directory, and are committed with their pictures."""

import os
from pathlib import Path

import nbformat
import numpy as np
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"
PICTURES = {"tour": 4, "stability": 7, "sketches": 3, "speed": 2, "gpu": 0}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def execute(notebook, directory):
    """Raises if a cell does."""
    kernel = AsyncKernelManager(transport="ipc", ip=str(directory / "k")) if os.name == "posix" else None
    client = NotebookClient(notebook, kernel, timeout=900, resources={"metadata": {"path": str(directory)}})
    return client.execute(cleanup_kc=True, env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"})


def test_every_notebook_is_listed():
    assert {path.stem for path in FOLDER.glob("*.ipynb")} == set(PICTURES)


@pytest.mark.parametrize("name", PICTURES)
def test_the_committed_notebook_was_run_cleanly_from_top_to_bottom(name):
    notebook = read(name)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) == PICTURES[name]
    assert not [output for output in outputs(notebook) if "traceback" in output or output.get("name") == "stderr"]


@pytest.mark.parametrize("name", PICTURES)
def test_the_notebook_runs(name, tmp_path_factory):
    assert pictures(execute(read(name), tmp_path_factory.mktemp("run"))) == PICTURES[name]


def test_the_speed_notebook_reads_a_susy_file(tmp_path_factory, rng):
    directory, notebook = tmp_path_factory.mktemp("run"), read("speed")
    table = np.column_stack([rng.integers(2, size=3000), rng.normal(size=(3000, 18))])
    np.savetxt(directory / "SUSY.csv.gz", table, delimiter=",")
    code_cells(notebook)[0].source = "ROWS, SUSY = 2500, 'SUSY.csv.gz'"
    printed = "".join(output.get("text", "") for output in outputs(execute(notebook, directory)))
    assert "2,500 points of the SUSY data" in printed
