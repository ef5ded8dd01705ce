"""The nodes that are built on other outputs, and the parser that builds them."""
