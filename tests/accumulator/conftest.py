import pytest

from sketchls._backends.portable import Backend
from sketchls._fit.accumulation import buffer


@pytest.fixture
def short_pieces(monkeypatch):
    """Shrink the buffer and the pieces, so that a few hundred rows are divided, reflected and settled many times."""
    monkeypatch.setattr(Backend, "block_elements", 2**9)
    monkeypatch.setattr(buffer, "_ENTRIES", 2**7)
