"""Design a low-pass filter with a short delay and the least worst-case error in its complex response.

Symmetric taps would delay the signal by 15 samples. These delay it by 10.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import lipopt as lo

count, delay, passband, stopband = 31, 10, 0.10, 0.17  # frequencies are in cycles per sample


def waves(frequencies):
    """This matrix maps the taps to the response."""
    return np.exp(-2j * np.pi * np.outer(frequencies, np.arange(count)))


grid = np.r_[np.linspace(0, passband, 70), np.linspace(stopband, 0.5, 200)]
wanted = np.exp(-2j * np.pi * delay * grid) * (grid <= passband)

taps = lo.Variable(count, name="taps")
result = lo.Problem(lo.Minimize(lo.max(abs(waves(grid) @ taps - wanted)))).solve()
print(f"worst error {result.fun:.5f}, which is {20 * np.log10(result.fun):.1f} dB")

errors = cp.abs(waves(grid) @ cp.Variable(count) - wanted)
reference = cp.Problem(cp.Minimize(cp.max(errors))).solve(solver="CLARABEL")
assert result.success and abs(result.fun - reference) < 1e-6
print("checked: the second-order cone program has the same optimum")

frequencies = np.linspace(0, 0.5, 1000)
figure, ax = plt.subplots(layout="constrained")
ax.plot(frequencies, 20 * np.log10(np.abs(waves(frequencies) @ taps.value)), label="gain")
ax.hlines(20 * np.log10(result.fun), stopband, 0.5, "C1", "--", label="worst error")
ax.set(xlabel="frequency (cycles per sample)", ylabel="gain (dB)", ylim=(-80, 5))
ax.legend()
figure.savefig("filter_design.png")
