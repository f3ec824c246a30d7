"""Accuracy and cost of the particle correction."""
