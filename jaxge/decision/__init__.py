"""From plots to a choice of genotypes: cell means, the mixed model, locations, the index."""
