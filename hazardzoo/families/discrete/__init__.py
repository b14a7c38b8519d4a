"""Durations counted in periods, with dynamic effects."""
