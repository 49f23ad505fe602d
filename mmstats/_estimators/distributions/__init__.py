"""Statistics of the whole distribution of y: their regression, treatment effects and gaps."""
