"""Design a low-pass filter with the least worst-case error."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import lipopt as lo

half, passband, stopband = 15, 0.10, 0.17  # 31 symmetric taps; frequencies in cycles per sample


def cosines(frequencies):
    """This matrix maps the middle tap and those after it to the gain."""
    return np.cos(2 * np.pi * np.outer(frequencies, np.arange(half + 1))) * np.r_[1, [2] * half]


taps = lo.Variable(half + 1, name="taps")
ripple = lo.norm_inf(cosines(np.linspace(0, passband, 200)) @ taps - 1)
leak = lo.norm_inf(cosines(np.linspace(stopband, 0.5, 600)) @ taps)
result = lo.Problem(lo.Minimize(lo.maximum(ripple, leak))).solve()
print(f"worst error {result.fun:.5f}, which is {20 * np.log10(result.fun):.1f} dB")

reference = signal.remez(2 * half + 1, [0, passband, stopband, 0.5], [1, 0], grid_density=64)
assert result.success and np.allclose(taps.value, reference[half:], atol=1e-5)
print("checked: the Remez exchange algorithm finds the same taps")

frequencies = np.linspace(0, 0.5, 1000)
figure, ax = plt.subplots(layout="constrained")
ax.plot(frequencies, 20 * np.log10(np.abs(cosines(frequencies) @ taps.value)), label="gain")
ax.hlines(20 * np.log10(result.fun), stopband, 0.5, "C1", "--", label="worst error")
ax.set(xlabel="frequency (cycles per sample)", ylabel="gain (dB)", ylim=(-80, 5))
ax.legend()
figure.savefig("filter_design.png")
