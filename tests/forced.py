"""Making the solver start on a route of the test's choice."""

from sketchls._fit.system import System


def force_route(monkeypatch, route):
    monkeypatch.setattr(System, "first_route", lambda system, method, plan: route)
