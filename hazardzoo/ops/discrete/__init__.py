"""The discrete-time hazard likelihood: its data layout, kernels and Ops."""
