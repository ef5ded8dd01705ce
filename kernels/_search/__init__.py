"""Batched searches along one parameter: roots, peaks, maxima and levels."""
