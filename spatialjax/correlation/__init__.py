"""Dynamic conditional correlations with spatial effects (Otranto, Mucciardi and Bertuccelli, 2014)."""
