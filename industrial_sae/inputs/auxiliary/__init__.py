"""The register, the previous run and further groupings help to predict or to regroup."""
