"""Files that describe a trial's genotypes or environments: markers, pedigrees and kinships."""
