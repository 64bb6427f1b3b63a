"""Deletion masks, metrics, cross-validation, simulation and significance tests."""
