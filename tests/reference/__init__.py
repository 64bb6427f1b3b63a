"""Plain NumPy versions of the published methods: one LAPACK SVD wherever a paper says SVD."""
