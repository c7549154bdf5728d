"""What `adaptive_trust_region` needs of the estimator, which `optimize` may not import."""
