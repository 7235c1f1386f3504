"""Where the build puts the compiled kernels, one module for each back end."""
