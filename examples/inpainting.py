"""Fill in a photograph's missing pixels, beside the nuclear norm.

The photograph is scikit-image's `camera`, by Lav Varshney (CC0). A photograph is not of
low rank, so r is chosen on known pixels that are held out.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage

import jaxlrn


def main(stride=2, fraction=0.4, ranks=(1, 4, 8, 16), plot="inpainting.png"):
    photo = skimage.transform.downscale_local_mean(skimage.data.camera() / 255, stride)
    draw = np.random.default_rng(0).random(photo.shape)
    known, training = draw < fraction, draw < 0.9 * fraction
    mean = photo[training].mean()

    def fill(mask, r):
        # The solution has a high rank, so there is no small subspace to track.
        solution = jaxlrn.complete_matrix(photo - mean, mask, r=r, rtol=1e-4, subspace=0)
        return np.asarray(solution.x) + mean

    def decibels(x, where):
        return -10 * np.log10(np.mean((x - photo)[where] ** 2))

    scores = {r: decibels(fill(training, r), known & ~training) for r in ranks}
    print("PSNR on held-out pixels:", ", ".join(f"r = {r}: {s:.2f}" for r, s in scores.items()))
    best = max(ranks[1:], key=scores.get)
    panels, results = {f"{fraction:.0%} of the pixels": np.where(known, photo, 0)}, []
    for name, r in (("nuclear norm", 1), (f"r = {best}", best)):
        x = fill(known, r)
        results.append(decibels(x, ~known))
        panels[f"{name}: {results[-1]:.2f} dB"] = x
        print(f"{name}: PSNR {results[-1]:.2f} dB on the missing pixels")

    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for axis, (title, x) in zip(axes, (panels | {"original": photo}).items(), strict=True):
        axis.imshow(x, cmap="gray", vmin=0, vmax=1)
        axis.set_title(title)
        axis.axis("off")
    figure.savefig(plot)
    return results


if __name__ == "__main__":
    main()
