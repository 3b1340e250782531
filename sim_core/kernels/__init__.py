"""What Numba kernels share: how they are compiled, and the random numbers that they draw."""
