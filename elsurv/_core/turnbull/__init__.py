"""The nonparametric likelihood of interval-censored data, and its maximum, which is Turnbull's estimate."""
