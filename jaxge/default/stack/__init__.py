"""Several shrinkage predictors, stacked by cross-validation."""
