"""The search that anneals over candidate spots, for any site."""
