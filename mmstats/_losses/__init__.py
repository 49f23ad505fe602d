"""One small class a loss. Losses see arrays only."""
