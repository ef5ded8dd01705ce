"""Batched searches along one parameter: roots, peaks and maxima."""
