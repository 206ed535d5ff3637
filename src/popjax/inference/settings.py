"""Every threshold by which the default fit chooses, adapts, corrects and checks, beside the case that needs it.

The cases are those of `benchmarks/zoo.py`, and the models in `configs`.
"""

# The plan.

FEW_PARAMETERS = 30
"""Up to this many, a mixture can propose a whole point. That crosses between the modes of `two_modes`."""

SMALL_COVARIANCE = 100
"""A Kalman filter whose covariance has no more numbers costs little more than the scores do, and mixes faster."""

LARGEST_COVARIANCE = 50_000
"""With more numbers than this, as among 56 colonies, a Kalman fit takes hours. It is tried after the scores."""

LARGE_COUNT = 200
"""Below this many animals at a typical site, rounding spoils the weights of smooth scores, as for the hoopoe."""

KALMAN_GRADIENTS = 40
"""A draw through the Kalman filter costs about this many gradients. Scores that need more work give way to it."""

WIDEST_EMPTY_SUM = 40
"""Where no sum up to this bound can explain the data, a wider one is not tried."""

FEW_FOR_WEIGHTS = 12
"""Up to this many parameters, draws from a fitted mixture have usable importance weights, as the blowflies' six do."""

FEW_FOR_STEERING = 6
"""Up to this many, locally steered filters fit a model sooner than a gradient compiles. They also keep the tail where
a survey is precise, which a linearisation can lose unseen, as in the random `gompertz` models."""

WILD_SWING = 20
"""A series whose high values are this many times its low ones, as in chaos and outbreaks, defeats a linearisation."""

MANY_DRAWS_FOR_A_CLASS = 4
"""With more in a step, as in the measles' week of seven days, a Kalman gradient costs more than a particle filter."""

COMPILING_WORK, GRADIENTS_PER_FILTER, MOST_FILTER_WORK = 5e5, 400, 1e8
"""Particles alone give way to the Kalman filter where one filter's work is above the first plus the second times a
gradient's, since a fit by gradients is then quicker. They always give way above the third, which is near a second."""

# Adaptation.

ACCEPTANCE, MOST_ACCEPTANCE = 0.8, 0.975
"""The mean chance of acceptance that step sizes are tuned to, and the highest that unstable trajectories call for."""

FEW_UNSTABLE = 0.005
"""Above this share of unstable trajectories, the step is shortened. Otherwise a chain that gets into the place where
they fail stays there for hundreds of draws, as in the neck of `funnel` and in the long tail of a bat's survival SD."""

STUCK = 0.2
"""A chain that moves less than this share as often as the median one is stuck, as in the neck of the black grouse's
year effects. It is replaced while the chains are tuned, and fails the fit afterwards."""

QUARTER_TURN = 1.8
"""The length of a trajectory, in SDs of the widest direction. It gives a nearly independent draw of a normal law."""

FEWEST_LEAPFROG_STEPS = 4.5
"""Fewer and longer ones would save little of a draw's whole cost, and stick in the tails of the hoopoe's SDs."""

MOST_LEAPFROG_STEPS = 256
MOST_CLIMBS = 30
MOST_WINDOWS = 12

MOST_SCORES_IN_METRIC = 512
"""The metric and the bend cover the parameters and this many of the earliest scores, which reach the most data."""

GOOD_MIXING = 0.3
"""With this many effective draws for each draw, more tuning would not repay the draws that it discards."""

TUNED_ESS = 130
"""A window with this many effective draws has shown the tuning all that it can."""

CURVED, WORTH_A_BEND, WORTH_A_DRIVER = 3.0, 1.3, 1.05
"""The misfit above which a bend is sought, as in `ridge`, and the factors by which it and each driver must lower it."""

COSTLY_STEP, COSTLY_PASS = 100, 20_000
"""Above this work for a step or for all steps, there are 16 chains and not 64, so that fewer must warm up."""

LARGE_STEP, MANY_RECORDS = 1000, 2000
"""Above this work for a step, or this many records, a gradient repays the slower compiler's vector loops."""

MOST_GRADIENTS, MOST_COSTLY_GRADIENTS = 60_000, 25_000
"""What each chain may spend on settling."""

MOST_CHAIN_COORDINATES = 2**19
"""An accelerator's chains have about this many unknowns between them at most: 512 chains for the seals."""

SETTLED_ESS = 300
"""Chains with this many effective draws have shown that they agree."""

# Correction.

FILTER_VARIANCE = 0.4
"""The variance of a filter's log likelihood that gives the most effective weighted draws for their cost, after the
shortest trajectories. The best falls as the root of their length, to a third of this for the bats."""

LONG_RUN, NOISIEST_SHARE = 2000, 0.125
"""From this target ESS up, a run is sure to meet the heaviest weights. So this share of its draws, where the filter is
noisiest, has more particles from the start. For the hoopoe, that is where the counts' SD is small."""

WEIGHTING_VARIANCE = 0.7
"""The same, where the draws themselves cost nothing. The best is 1, but weights then begin to seem heavy-tailed."""

WORTH_A_RIVAL = 3e5
"""Where a steady enough filter would take more work than this, another kind is worth compiling and measuring."""

ROUND_WORK = 5e7
"""The work of a round of tempering."""

TEMPERING_ESS, FITTED_ESS = 10, 40
"""The effective draws for each parameter that tempering keeps, and ends with. Fewer lose the ridge of `measles`."""

WEIGHED_PER_USEFUL, WEIGHED_PER_COSTLY_USEFUL = 0.6, 3.3
"""Draws are thinned until so many are left for each that says something new. Costly ones are seldom worth dropping."""

MOST_WEIGHED = 60
"""The most draws that are weighted for each effective one."""

FUTILE_PARTICLES = 1024
"""From this many on, a filter gets no more if even the most would leave its variance above 1, as in `by_threshold`."""

FAR_SPREAD, ROUNDED_SPREAD = 6.0, 1.4
"""The SD of a trial's log weights beyond which no correction is tried: where it could be tilted or refined, and not."""

TRUSTED_SPREAD = 2.0
"""Beyond this SD of the log weights, the cheap posterior may miss parts of the true one, as in `by_threshold`."""

LEAST_EFFICIENCY, POOR_EFFICIENCY = 0.05, 0.15
"""The shares of effective weighted draws at which weights fail, and are worth a tilt."""

MOST_LOST = 0.002
"""The share of the posterior that may lie where the cheap density is zero, such as beyond the bound of a sum."""

MOST_PARTICLE_WORK = 2e10
"""The counts that particle MCMC may step, for every 400 effective draws."""

# Maximum likelihood.

LEAST_INCREMENT = -1e4
"""What a step counts for in iterated filtering if no particle explains its data, so that runs can be ranked."""

SETTLED_RISE = 1.0
"""Iterated filtering has cooled enough once a round raises the log likelihood by less."""

WORST_ERROR = 0.6
"""The Monte Carlo error of a maximum's log likelihood above which one filter may be most of the mean."""

# The evidence.

EVIDENCE_ERROR = 0.15
"""Where a direct bridge has a larger error, as with the thousands of scores of 40 regions, annealing is tried. It
seldom does better than this, as on the seals."""

ANNEALING_EFFORT = 0.3, 0.6
"""The gradients that it takes, as a share of the fit's: as a rule, and at most, for a gap as wide as the bats'."""

# The check.

WORST_R_HAT = 1.05

LEAST_ESS = 100
"""Below this, neither an interval nor the other diagnostics can be trusted."""

MOST_DIVERGENT, MOST_SPOILT, MOST_AT_BOUND = 0.02, 0.01, 0.01
"""The shares of trajectories that may diverge, of draws with invalid particles, and of draws at a sum's bound."""

CONVICTING = 7.0
"""An unbiased estimate comes out e^7 times the truth less than once in a thousand runs."""

PROBE_DISTANCES = (3.0, 6.0, 12.0)
"""The SDs by which draws are shifted along each main parameter, to look for mass that the chains never reached."""

MOST_MISSED = 0.03
"""The mass that may lie beyond the draws, relative to theirs. Much more would move the end of a 95% interval."""

# The shares of the time that is left which each stage may take, under `max_seconds`.

WARM_UP_SHARE = 0.4
TRIAL_SHARE = 0.25
TUNING_SHARE = 0.5
SAMPLING_SHARE = 0.85
EVIDENCE_SHARE = 0.6

LEAST_CLIMB_SECONDS = 1.5
"""Chains may climb for so long even if compiling took all the time. At their starts, every particle may die."""
