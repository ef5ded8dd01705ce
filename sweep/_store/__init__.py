"""The Zarr store. docs/store-format.md describes what is on disk."""

FORMAT = 1

# The subgroup of tile marks. With its hyphen it can be no output's or parameter's name.
MARKS = "tiles-done"
