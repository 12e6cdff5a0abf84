"""Fit a magnetic resonance signal by damped exponentials, and bound how much better any fit is."""

import matplotlib.pyplot as plt
import numpy as np
import real_data

import jaxlrn


def main(orders=(5, 10, 15, 20), plot="spectroscopy.png"):
    signal, hlsvd = real_data.spectroscopy(), real_data.hlsvd()
    rows = []
    print("    r  lower bound   jaxlrn  hlsvdpropy")
    for r in orders:
        found = jaxlrn.approximate_signal(signal, r=r)
        terms = hlsvd["hlsvd"](signal, r, 1.0)
        theirs = hlsvd["create_hlsvd_fids"](terms, 1024, 1.0, sum_results=True, convert=False)
        rows.append([r, found.lower_bound, found.objective, np.linalg.norm(theirs - signal)])
        print("{:5}  {:11.1f}  {:7.1f}  {:10.1f}".format(*rows[-1]))
    print(found.message)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    frequencies = np.fft.fftshift(np.fft.fftfreq(signal.size))
    for name, x in (("signal", signal), (f"r = {r}", found.x), ("remainder", signal - found.x)):
        left.semilogy(frequencies, abs(np.fft.fftshift(np.fft.fft(x))), label=name, linewidth=1)
    left.set(xlim=(-0.05, 0.1), ylim=(100, None), xlabel="cycles a sample", ylabel="magnitude")
    order, bound, ours, theirs = np.array(rows).T
    right.semilogy(order, theirs, "s-", label="hlsvdpropy")
    right.semilogy(order, ours, "o-", label="approximate_signal")
    right.fill_between(order, bound, ours, color="C1", alpha=0.2, label="where the best fit lies")
    right.set(xlabel="r", ylabel="error", xticks=order)
    left.legend(), right.legend()
    figure.savefig(plot)
    return bound, ours, theirs


if __name__ == "__main__":
    main()
