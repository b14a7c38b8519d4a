"""The likelihood of daily returns, with a log-OU variance summed out on a lattice."""
