"""Mixed models: REML for plots, and Gaussian models with kinship."""
