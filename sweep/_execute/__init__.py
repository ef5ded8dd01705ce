"""Computing a plan's tiles: compiling, threads and Dask."""
