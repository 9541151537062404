"""Run as a script: touch the structure of an HDF5 file, where damage can crash the library."""

import contextlib
import sys
from typing import Any

_SMALL_VALUES = 1000


def _touch(_name: str, node: Any) -> None:
    for name in node.attrs:
        with contextlib.suppress(Exception):
            node.attrs[name]
    with contextlib.suppress(Exception):
        if node.size <= _SMALL_VALUES and not (node.is_virtual or node.external):
            node[()]


if __name__ == "__main__":
    import h5py

    with h5py.File(sys.argv[1], "r", locking=False) as file:
        _touch("", file)
        file.visititems(_touch)
