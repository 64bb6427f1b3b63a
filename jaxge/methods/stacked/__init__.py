"""The recommended method: several shrinkage predictors, stacked by cross-validation."""
