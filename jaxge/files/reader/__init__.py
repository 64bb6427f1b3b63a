"""From a grid and a complete `Layout` to plots and their means. Nothing here guesses."""
