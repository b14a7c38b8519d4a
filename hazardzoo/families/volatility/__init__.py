"""Stochastic volatility with OU components, from realised variance or from daily returns."""
