"""The proportional hazards model. See "The Cox model" in docs/methods.md."""
