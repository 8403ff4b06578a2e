"""Outcome models: of covariates, for augmentation, and of the treatments, for regression."""
