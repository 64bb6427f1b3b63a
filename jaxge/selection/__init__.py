"""Choosing a rank, penalty, weight or method by search."""
