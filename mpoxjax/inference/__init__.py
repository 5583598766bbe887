"""Likelihoods, filters, optimisers and samplers."""
