"""Douglas-Rachford splitting, and the problems that it solves."""
