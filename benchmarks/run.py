"""Time jaxlrn beside its peers: one table and one plot. Run it on an idle machine."""

import argparse
import os
import platform

import approximations
import equivalents
import first_answer
import jax
import losses
import matplotlib.pyplot as plt
import matrices
import routes
import signals
import solvers
import subsets
import trained
import vectors
import weights

MODULES = (vectors, matrices, routes, trained, solvers, approximations, signals, weights, losses)
GROUPS = {
    f"{module.__name__}.{group.__name__}": group
    for module in (*MODULES, subsets, first_answer)
    for group in module.GROUPS
}
COLUMNS = {
    "case": 42, "jaxlrn": 8, "peer": 16, "peer's": 8, "ratio": 7, "target": 12, "compile": 7,
    "note": 0,
}  # fmt: skip


def quantity(value, unit):
    for prefix, size in (("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1), ("m", 1e-3), ("µ", 1e-6)):
        if value >= size or prefix == "µ":
            return f"{rounded(value / size)} {prefix}{unit}"


def rounded(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def missed(row):
    return row.target is not None and row.ratio < row.target


def print_line(cells):
    padded = (cell.ljust(width) for cell, width in zip(cells, COLUMNS.values(), strict=True))
    print("| " + " | ".join(padded) + " |", flush=True)


def print_row(row):
    target = "" if row.target is None else rounded(row.target) + (" missed" if missed(row) else "")
    seconds = "" if row.compile_seconds is None else f"{row.compile_seconds:.1f} s"
    ours, theirs = quantity(row.value, row.unit), quantity(row.peer_value, row.unit)
    print_line([row.case, ours, row.peer, theirs, rounded(row.ratio), target, seconds, row.note])


def plot(rows, path):
    figure, axes = plt.subplots(figsize=(9, 1 + 0.19 * len(rows)), layout="constrained")
    places = range(len(rows))
    colours = ["tab:red" if missed(row) else "tab:blue" for row in rows]
    axes.barh(places, [row.ratio - 1 for row in rows], left=1, color=colours)
    targets = [row.target or float("nan") for row in rows]
    axes.plot(targets, places, "k|", label="target")
    axes.set_yticks(places, [f"{row.case}  /  {row.peer}" for row in rows], fontsize=7)
    axes.set(xscale="log", xlabel="peer / jaxlrn (higher is better)", ylim=(len(rows), -1))
    axes.grid(axis="x", alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"prefixes of: {', '.join(GROUPS)}")
    parser.add_argument("--plot", default="benchmark.png", help="where to save the plot")
    options = parser.parse_args()
    chosen = [g for name, g in GROUPS.items() if name.startswith(tuple(options.only) or "")]
    if not chosen:
        parser.error(f"no group starts with {' or '.join(options.only)}")

    jax.config.update("jax_enable_x64", True)
    if not options.only:
        equivalents.check()
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, ", end="")
    print(f"Python {platform.python_version()}. The ratio is peer / jaxlrn.\n")
    print_line(COLUMNS)
    print_line(["-" * max(width, 4) for width in COLUMNS.values()])
    rows = []
    for group in chosen:
        for row in group():
            print_row(row)
            rows.append(row)
    plot(rows, options.plot)
    print(f"\nSaved {options.plot}")


if __name__ == "__main__":
    main()
