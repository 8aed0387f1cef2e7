"""Zhou's analysis of the pbc data: the cumulative hazard at five years, in one sample and in two."""

from elsurv import HazardIntegralELFitter, TwoSampleHazardDiffELFitter
from elsurv.datasets import load_pbc
from elsurv.estimands import cumulative_hazard

df = load_pbc()
trial = df.dropna(subset=["trt"])
five_years = cumulative_hazard(5 * 365.25)

for likelihood in ("poisson", "binomial"):
    one = HazardIntegralELFitter(five_years, likelihood=likelihood).fit(df["time"], df["died"])
    one.print_summary()
    lower, upper = one.confidence_interval_.iloc[0]
    print(f"\ntheta in [{lower:.5f}, {upper:.5f}] ({likelihood})\n")

    two = TwoSampleHazardDiffELFitter(five_years, likelihood=likelihood)
    two.fit(trial["time"], trial["died"], groups=trial["trt"].astype(int), reference=2).print_summary()
    print()
