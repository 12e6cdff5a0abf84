"""From a spectrum, a gauge and a closing equation to the point of the path that solves it."""
