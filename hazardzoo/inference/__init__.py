"""Fitting by NUTS, ADVI and the Laplace approximation; the Fit; its file."""
