"""The Zarr store. docs/store-format.md describes what is on disk."""

from typing import Any, TypeAlias

FORMAT = 1

# The subgroup of tile marks. With its hyphen it can be no output's or parameter's name.
MARKS = "tiles-done"

# The metadata of a Zarr array or group.
METADATA = "zarr.json"

Document: TypeAlias = dict[str, Any]
