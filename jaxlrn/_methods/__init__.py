"""Three families of losses, each with its fit and its bound; and what they share."""
