"""The labelled trial: its imputation, data frames, data sets and the scikit-learn adapter."""
