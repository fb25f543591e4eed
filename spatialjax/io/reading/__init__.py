"""Users' files, from bytes to panels, weights and distances."""
