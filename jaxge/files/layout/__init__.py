"""From a grid to a table of genotypes by environments: its header, and its columns' roles."""
