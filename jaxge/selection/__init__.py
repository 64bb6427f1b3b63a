"""Choosing a rank, penalty, weight, filter or method: by search and by gradient."""
