"""Survival, competing risks and multi-state models in continuous time."""
