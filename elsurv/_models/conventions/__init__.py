"""The conventions, each written once: functions from tables or rows to tables or rows, which leave notes as they go.

`ends` has the censored end of follow-up, `certain` the jump of 1, `unseen` the unseen event, `padding` the small-sample
form, and `follow_up` the warnings about delayed entry.
"""
