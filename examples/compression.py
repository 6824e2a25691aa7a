"""Error against bytes, with and without compression: logistic regression on real data, split over six agents by label.

Run it with:  python examples/compression.py [FOLDER]      The data comes with scikit-learn.
"""

import sys

from sklearn.datasets import load_digits

import saddlenet

pixels, digits = load_digits(return_X_y=True)
pixels, digits = pixels[digits < 2], digits[digits < 2]
table = {"A": (pixels - pixels.mean(axis=0)) / 16, "y": 2.0 * digits - 1}
cost = "sum(logistic(-y * (A @ x))) / 60 + 0.02*sum_squares(x)"
agents = {name: {"data": rows, "cost": cost} for name, rows in saddlenet.split_data(table, 6, by="y").items()}
out = sys.argv[1] if len(sys.argv) > 1 else "compression"

comparison = saddlenet.compare(
    {"name": "digits", "shared": {"size": 64}, "agents": agents},
    ["nids", "lead"],
    vary={"network.compression": [None, {"quantize": 4}]},
    tolerance=1e-5,
    max_steps=300,
    seeds=2,
    out=out,
)
for group in comparison["groups"]:
    print(
        group["algorithm"],
        group["values"],
        f"converged, {group['bytes']['median']:,.0f} bytes" if group["reached"] else group["note"],
    )
print(f"see {out}/figures/error-bytes.png")
