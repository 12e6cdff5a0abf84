"""Find the trend and the seasons in the Mauna Loa CO2 record, and fill its gaps."""

import matplotlib.pyplot as plt
import numpy as np
import real_data

import jaxlrn


def main(r=7, plot="co2.png"):
    record = real_data.co2()
    found = jaxlrn.approximate_signal(record, r=r)
    angles = np.angle(found.poles)
    periods = 7 * 2 * np.pi / angles[angles > 0]
    print(found)
    print("Periods in days, from the strongest down:", periods.round(2))

    x, gaps = np.asarray(found.x), record.isna().to_numpy()
    figure, (above, below) = plt.subplots(2, figsize=(10, 6), sharex=True, layout="constrained")
    above.plot(record.index, record, ".", markersize=2, label="weekly record")
    above.plot(record.index, x, linewidth=0.8, label=f"{r} exponentials")
    above.plot(record.index[gaps], x[gaps], "k.", markersize=4, label="filled gaps")
    above.set(ylabel="ppm")
    below.plot(record.index, record - x, ".", markersize=2)
    for name, error in (("this fit", found.objective), ("no fit is under", found.lower_bound)):
        level = float(error) / np.sqrt(np.sum(~gaps))
        style = "-" if name == "this fit" else ":"
        below.axhline(level, color="k", linestyle=style, label=f"RMS, {name}: {level:.2f}")
    below.set(ylabel="remainder in ppm")
    above.legend(), below.legend()
    figure.savefig(plot)
    return periods


if __name__ == "__main__":
    main()
