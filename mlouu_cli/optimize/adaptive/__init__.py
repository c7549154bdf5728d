"""`adaptive_trust_region`: common samples, and only as many as the next decision needs."""
