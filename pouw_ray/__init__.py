"""Train models on a proof-of-useful-work network."""
