"""statsmodels' names on our results, and our results as statsmodels' own."""
