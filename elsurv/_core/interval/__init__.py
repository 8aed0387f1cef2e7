"""The likelihood of interval-censored rows. See "Interval censoring" in docs/methods.md."""
