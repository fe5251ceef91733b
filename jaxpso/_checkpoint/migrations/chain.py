"""Brings a checkpoint from any stored format to the present one, a version at a time.

Each module in the chain has two functions. `manifest(old)` returns the manifest of the next
version. `arrays(old, manifest, current)` returns its arrays, and gets the manifest in the present
format.

A save writes its manifest first, so a kill can leave arrays that are older than their manifest.
Each step therefore tells from the arrays themselves whether they are its own.
"""

from jaxpso._checkpoint.manifest import Manifest
from jaxpso._checkpoint.migrations import version_1, version_2, version_3, version_4, version_5
from jaxpso._checkpoint.migrations.current_run import CurrentRun
from jaxpso._engine.engine import Arrays

_CHAIN = version_1, version_2, version_3, version_4, version_5


def present_manifest(manifest: Manifest) -> Manifest:
    """Returns `manifest` in the present format."""
    for version in _CHAIN[manifest["format_version"] - 1 :]:
        manifest = version.manifest(manifest)
    return manifest


def present_arrays(saved: Arrays, manifest: Manifest, current: CurrentRun) -> Arrays:
    """Returns `saved` in the present format, and adds to `manifest` the probes that it lacked."""
    if not saved:
        return saved
    # Arrays have named their format since version 5.
    for version in _CHAIN[int(saved.get("format_version", 1)) - 1 :]:
        saved = version.arrays(saved, manifest, current)
    return saved
