"""From any stored format to the present one.

A save writes its manifest first, so a kill can leave arrays that are older than their manifest.
Each step therefore tells from the arrays themselves whether they are its own.
"""

from typing import Any

from jaxpso._checkpoint.migrations import version_1, version_2, version_3, version_4, version_5
from jaxpso._checkpoint.migrations.today import Today
from jaxpso._engine.engine import Arrays

_CHAIN = version_1, version_2, version_3, version_4, version_5


def present_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    for version in _CHAIN[manifest["format_version"] - 1 :]:
        manifest = version.manifest(manifest)
    return manifest


def present_arrays(saved: Arrays, manifest: dict[str, Any], today: Today) -> Arrays:
    """It adds to the manifest the probes that an old format lacked."""
    if not saved:
        return saved
    # Arrays have named their format since version 5.
    for version in _CHAIN[int(saved.get("format_version", 1)) - 1 :]:
        saved = version.arrays(saved, manifest, today)
    return saved
