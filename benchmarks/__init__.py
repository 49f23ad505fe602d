"""Speed beside the peers, simulated coverage and the papers' experiments."""
