"""The forward algorithm for hidden Markov models: its data layout, kernels and Ops."""
