"""Reading users' files, and the format of saved results."""
