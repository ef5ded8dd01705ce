"""Hydra configs: the base keys, the named studies and the figures."""
