"""The piecewise-exponential likelihood: its data layout, kernels and Ops."""
