"""The default method: cohorts and factors on the observed cells, with learned priors."""
