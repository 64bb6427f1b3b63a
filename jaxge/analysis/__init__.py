"""AMMI, GGE and stability analyses of complete tables."""
