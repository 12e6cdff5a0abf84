"""From an array to its spectrum, and from the shrunk spectrum back to an array."""
