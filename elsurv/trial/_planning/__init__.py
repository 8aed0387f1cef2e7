"""The power and the sample size of a two-arm trial, and the size of a reliability demonstration.

Power is found by simulation, with no formula. Many trials are drawn from the plan's assumptions, the very test that the
protocol will name is run on each, and the power is the proportion in which it rejects. One simulated trial is called a
run. A sample size starts from one trial that has no random noise. It is then checked, or refined, by simulations that
have the same random numbers at every size.

`plan.py`           The public class `TrialPlan`.
`control.py`        The distribution of the time to the event in the control arm.
`scenario.py`       The checked assumptions, and the trials that are drawn from them.
`planned_test.py`   The planned test, and its p-value in each trial.
`power.py`          The totals over many trials, of which the power is one.
`noise_free.py`     The sample size that one trial with no random noise implies.
`search.py`         The search for the smallest sample size that has a given power.
`sentences.py`      A plan and its power in words, for a protocol.
`table.py`          A frame that is printed under a heading, for the table of power.
`demonstration.py`  The public function `demonstration_plan`, which is exact and needs no simulation.
"""
