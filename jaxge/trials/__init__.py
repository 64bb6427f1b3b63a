"""The labelled trial: reading it, and imputing it with its labels kept."""
