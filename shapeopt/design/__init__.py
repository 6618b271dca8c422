"""Design spaces, and the controls whose values they set."""
