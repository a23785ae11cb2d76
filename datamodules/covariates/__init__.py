"""Covariates: inputs that are never forecast or scored, from their files to a batch."""
