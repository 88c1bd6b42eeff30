"""The two methods that importing the package adds to python-control's StateSpace."""

from __future__ import annotations

import control as ct

from .api import passivate, passivity_radius


def install() -> None:
    """Bind the functions themselves, so that the methods share their signatures and docstrings."""
    ct.StateSpace.passivate = passivate
    ct.StateSpace.passivity_radius = passivity_radius
