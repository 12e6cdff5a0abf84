"""The problems: each reads its data once, runs the loop, and judges the answer."""
