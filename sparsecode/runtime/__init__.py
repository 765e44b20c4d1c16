"""The machine: compiling, threads, memory, FFTs and Dask. It knows nothing of sparse coding."""
