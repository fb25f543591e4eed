"""`ScoreModel`, for a user's own density."""
