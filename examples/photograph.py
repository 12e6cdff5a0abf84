"""The nearest image of rank r whose pixels are valid, beside the truncated SVD.

The photograph is scikit-image's `astronaut`: Eileen Collins, by NASA, in the public domain.
The truncated SVD leaves the range from 0 to 1, and clipping it destroys its rank.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import skimage

import jaxlrn


def valid(x):
    return jnp.clip(x, 0, 1)


def main(stride=2, r=20, plot="photograph.png"):
    photo = skimage.color.rgb2gray(skimage.data.astronaut())[::stride, ::stride]
    found = jaxlrn.approximate_matrix(photo, r=r, constraint=valid)
    truncated = np.asarray(jaxlrn.projection_rank(photo, r=r))
    outside = truncated != valid(truncated)
    print(found)
    print(f"The truncated SVD has {outside.mean():.1%} of its pixels out of range. ", end="")
    print(f"Clipped, it has rank {np.linalg.matrix_rank(valid(truncated))}.")

    panels = {
        "original": photo,
        "truncated SVD; red is out of range": np.where(outside, np.nan, truncated),
        f"rank {r} and in range; gap {found.gap:.2%}": found.x,
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
    for axis, (title, x) in zip(axes, panels.items(), strict=True):
        axis.imshow(x, cmap=plt.cm.gray.with_extremes(bad="red"), vmin=0, vmax=1)
        axis.set_title(title)
        axis.axis("off")
    figure.savefig(plot)
    return found


if __name__ == "__main__":
    main()
