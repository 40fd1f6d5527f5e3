"""What a user is told when CuPy is missing, old or broken."""

import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

import sketchls
from sketchls._backends.cuda import require_cupy, runtime


def advice(monkeypatch, *names):
    packages = [SimpleNamespace(name=name) for name in ("numpy", "cupy-xarray", None, *names)]
    monkeypatch.setattr(runtime.metadata, "distributions", lambda: packages)
    return runtime.install_advice()


def test_the_first_cupy_is_one_for_every_card(monkeypatch):
    assert advice(monkeypatch).startswith('Run `pip install "sketchls[cuda12]"`')
    assert "P100" in advice(monkeypatch)


@pytest.mark.parametrize(("name", "other"), [("cupy-cuda12x", "cuda13"), ("cupy_cuda13x", "cuda12"), ("cupy", "pip")])
def test_no_second_cupy_is_advised(monkeypatch, name, other):
    text = advice(monkeypatch, name)
    assert name.replace("_", "-") in text.lower()
    assert other not in text


@pytest.mark.parametrize("names", [("cupy-cuda11x",), ("cupy-cuda12x", "cupy-cuda13x")])
def test_a_cupy_in_the_way_is_removed_first(monkeypatch, names):
    assert advice(monkeypatch, *names).startswith(f"Remove every CuPy first, with `pip uninstall {' '.join(names)}`")


def test_the_extras_accept_the_oldest_cupy():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for cuda in ("cuda12", "cuda13"):
        assert project["optional-dependencies"][cuda] == [f"cupy-{cuda}x[ctk]>={runtime.OLDEST_CUPY}"]


def test_an_old_cupy_is_refused(stand_in, monkeypatch):
    monkeypatch.setattr(stand_in, "__version__", runtime.OLDEST_CUPY)
    assert require_cupy() is stand_in
    monkeypatch.setattr(stand_in, "__version__", "13.6.0")
    with pytest.raises(ImportError, match=r"needs CuPy 14\.0\.1, not 13\.6\.0"):
        require_cupy()


def test_without_cupy_the_back_end_imports_and_says_what_to_install():
    script = "import sys; sys.modules['cupy'] = None; import sketchls._backends.cuda as c; c.require_cupy()"
    stderr = subprocess.run([sys.executable, "-c", script], text=True, capture_output=True).stderr
    assert stderr.splitlines()[-1].startswith("ImportError: Solving on a GPU needs CuPy")
    assert runtime.install_advice() in stderr


def test_a_missing_driver_is_explained(monkeypatch):
    cupy = pytest.importorskip("cupy", reason="needs CuPy installed, though no GPU")

    def no_driver():
        raise cupy.cuda.runtime.CUDARuntimeError(35)

    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", no_driver)
    with pytest.raises(RuntimeError, match=r"InsufficientDriver.*nvidia-smi"):
        require_cupy()


@pytest.mark.parametrize("library", ["NVRTC", "cuBLAS", "cuSOLVER"])
def test_a_missing_library_is_explained_before_the_solve_begins(stand_in, monkeypatch, library):
    def not_found(*args):
        raise (RuntimeError if library == "NVRTC" else ImportError)("No such file")  # as CuPy does

    with monkeypatch.context() as patch:
        if library == "NVRTC":
            patch.setattr(stand_in.cuda.nvrtc, "getVersion", not_found)
        elif library == "cuBLAS":
            patch.setitem(sys.modules, "cupy.cublas", None)
        else:
            patch.delattr(stand_in.cuda, "cusolver")
            patch.setitem(vars(stand_in.cuda), "__getattr__", not_found)
        with pytest.raises(ImportError, match=f"cannot load CUDA's .*{library}") as error:
            sketchls.solve(stand_in.eye(3), stand_in.ones(3))
    assert runtime.install_advice() in str(error.value)
