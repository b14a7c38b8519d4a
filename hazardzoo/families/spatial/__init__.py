"""Counts and estimates by region."""
