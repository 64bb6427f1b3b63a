"""Labelled trials: files and data frames in and out."""
