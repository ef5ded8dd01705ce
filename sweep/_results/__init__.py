"""Results as a Dataset: labelling, selecting and exporting them."""
