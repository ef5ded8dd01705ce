"""Reading names, numbers, axes and files as people write them."""
