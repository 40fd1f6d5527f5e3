from collections import Counter

import pytest

from sketchls._backends.cpu import members
from sketchls._fit.many import dispatch


@pytest.fixture
def compiled(monkeypatch):
    """Send members of any number through the Numba kernel."""
    monkeypatch.setattr(members, "PATIENCE", -1)


@pytest.fixture(params=["careful", "kernel"])
def way(request):
    """The first way that the members take."""
    if request.param == "kernel":
        request.getfixturevalue("compiled")
    return request.param


@pytest.fixture
def taken(monkeypatch):
    """Counts the members that reach the careful way, and those that are solved alone."""
    counts = Counter()
    carefully, alone = dispatch.fit_carefully, dispatch.fit_alone

    def fit_carefully(backend, members, rules, which):
        counts["careful"] += len(which)
        return carefully(backend, members, rules, which)

    def fit_alone(*args):
        counts["alone"] += 1
        return alone(*args)

    monkeypatch.setattr(dispatch, "fit_carefully", fit_carefully)
    monkeypatch.setattr(dispatch, "fit_alone", fit_alone)
    return counts
