"""The device benchmark: `__main__` keeps the time, and `jobs` does the work."""
