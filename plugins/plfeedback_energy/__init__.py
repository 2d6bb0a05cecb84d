"""Gas storage: contracts, forward curves and the two-factor price model."""
