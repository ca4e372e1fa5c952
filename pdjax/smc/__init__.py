"""Pure particle kernels: importance sampling in continuous time, and signed-weight SMC."""
