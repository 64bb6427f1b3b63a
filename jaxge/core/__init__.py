"""The engine: masked tables, the convergence loop, its derivative and the kernels."""
