"""Points from files."""

from __future__ import annotations

import os
from typing import Any

from numpy.typing import NDArray

from . import _native
from ._warnings import warn


def read_points(path: str | os.PathLike[str], at: str | None = None) -> NDArray[Any]:
    """The points on a mesh (Gmsh, STL, VTK, PLY, OBJ, OFF), or in a table or an array, with a row for each.

    Args:
        at: ``"vertices"``; ``"faces"``, for the mean of each surface element's nodes; or ``"edges"``, for the midpoints
            of their sides, in the order in which they first appear. By default the faces, if there are any.
    """
    points, messages = _native.read_points(os.fsdecode(path), at)
    warn(messages)
    return points
