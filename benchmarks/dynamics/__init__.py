"""Models with bounds, singular noise, sums and chosen grids."""
