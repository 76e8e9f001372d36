"""Error rates and mutual information by simulation.

Start with `run_sweep` in `simulate`, which is the main loop. Two modules make its decisions:

* `selection` decides which sampler serves each SNR point, at the start and after every round.
* `stopping` decides when a point is finished, and how many symbols it asks for next.

The samplers are in `monte_carlo` and `importance_sampling`, and `sweep` holds the state of a
curve. `executor` runs the jobs, and `checkpoint` saves and resumes a run.
"""
