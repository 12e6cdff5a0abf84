"""The solvers: `problems` run on `loop`, and return `results`."""
