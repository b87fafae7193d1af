"""Every tunable of the controllers, each with its unit and its reason. The scenario's own keys are not repeated here.
A constant that only changes how soon an answer is found stands beside its code.

A *margin* is how far a quantity is from its limit. For a voltage it is in p.u.; for a flow see `RATINGS_IN_A_PU`.
docs/method.md says what each part of the controller is for, and which test fails without it.
"""

# ---- Units and numerical tolerances ----

#: One p.u. of a flow's margin, in ratings. The usual band of voltage is 0.1 p.u. wide, and so counts as one rating.
RATINGS_IN_A_PU = 10.0
#: A share that is no more than round-off.
ROUND_OFF = 1e-12
#: A multiplier, or a step [p.u.], that can be left out with no effect on any figure.
NEGLIGIBLE = 1e-9
#: The error [p.u. of margin] at which an equilibrium counts as solved; far finer than any voltmeter.
SOLVED = 1e-6
#: The excess [p.u. of margin] that a timed step may leave. It is a fifth of what a verdict counts as a violation.
LEEWAY = 2e-5
#: Iterations that a quick method gets before a surer one takes over. Newton's steps need about six where they work.
FEW_ITERATIONS = 15
#: The most linear solves in one step. From cold, the interior-point search takes 15 to 40.
MOST_SOLVES = 80
#: The most iterations of a gradient method for one sample, as the key `iterations` documents.
MOST_ITERATIONS = 3000

# ---- The OPF problem and its prices (opf/problem.py, opf/prices.py) ----

#: With tiers, the cost of Q as a share of its own. The cheap tiers are lowered so that multipliers stay near 1.
Q_TIER = 1e-6
#: With tiers, the cost of a reserve battery's P as a share of its own: 30 times dearer than Q, and far below other P.
RESERVE_TIER = 3e-5
#: The least that the whole fleet must move a limit [p.u. of margin] to be worth curtailing: 0.002 p.u., or 2% of a
#: rating. That is about what a utility's instruments resolve.
LEAST_LEVERAGE = 0.002
#: How much worse a limit that is broken with no DER may become [p.u. of margin]. With none, each tiny effect on it
#: would be bought at the price of harm.
HARM_TOLERATED = 0.001
#: The price of all voltages that are out of reach together, as a share of one that is within it. It curtails about 2%
#: of the fleet for each 0.01 p.u. that the whole fleet moves them.
OUT_OF_REACH_SHARE = 0.004
#: The price of a flow's support, in multiples of the one that just uses up a unit behind it. That leaves room for a
#: battery's whole range, and for a current whose power factor is poor.
FLOW_SUPPORT = 4.0
#: The ratio from one rank of prices to the next: support of a flow, of a voltage, harm to a flow, to a voltage.
PRICE_STEP = 10.0

# ---- The primal-dual step (solvers/) ----

#: From this period on [s], a step takes further corrections. It is ten of the paper's periods.
CORRECTING_FROM_PERIOD_S = 0.2
#: The share of the setpoints' whole range that must come back at once for the multipliers to count as stale.
LARGE_RETURN = 0.02
#: The proximal term on the multipliers after a switch, as a share of their compliance, and the share of it that each
#: further correction keeps. On utility feeders it halves the solves. A single step has a tenth of it.
DAMPING = 0.3
#: The same share at all times. It keeps limits that are nearly one and the same from making the system singular.
LEAST_DAMPING = 1e-5
#: A cheap setpoint is soon at its bound. So in a compliance none counts as more than so many times as soft as the
#: dearest, which is the ratio of the paper's costs.
SOFTEST_SETPOINT = 3.0
#: The share of the way to the boundary that an interior-point step may go; the textbook value.
TO_THE_BOUNDARY = 0.99
#: The least share of its value that a multiplier or a slack keeps in such a step. Down to 0.01 does about as well.
KEPT_IN_A_STEP = 0.1

# ---- Output feedback (estimation/feedback.py, estimation/network.py) ----

#: Samples over which noise is averaged. Its estimate is then good to about 20%.
NOISE_MEMORY = 20
#: Round trips for which evidence is kept. An oscillation from delay has a period of two to four.
MEMORY_TRIPS = 4.0
#: Rounds of a settled row after which D is held. A row that converges at all has nearly done so by then.
LEARNING_ROUNDS = 12

# ---- The state estimator (estimation/state.py). Each is a standard deviation. ----

#: Of a line's impedance before any sample, as a share of the rated one. Utilities' records are rarely worse.
LINE_ERROR = 0.3
#: Of a voltage's rise from no load, as a share of it. Along a path the lines' errors partly cancel.
PATH_ERROR = 0.03
#: Of a measured flow against the model, as a share of it and of the feeder's load. Wrong losses do about this much.
FLOW_ERROR = 0.01
#: Of a load across its stated power factor, as a share of that along it. A power factor is known better than a size.
POWER_FACTOR_ERROR = 0.2

# ---- The line estimators (estimation/guarded.py, estimation/branch_flow.py) ----

#: The factor by which an estimate may differ from the rated impedance. Beyond it, the data are wrong and not the line.
WIDEST_SCALE = 20.0
#: The same for a line that LinDistFlow does not explain exactly, and whose estimate so takes up the losses.
WIDEST_INEXACT_SCALE = 2.0
#: Samples over which a fit's recent misses are averaged. Noise averages out over so many, and a misfit does not.
RECENT_SAMPLES = 25
#: How many times longer than the data a misfit is remembered, so that a quiet spell does not hide it.
MISFIT_MEMORIES = 10
#: The memory of the AC estimator [s]. Lines change with temperature alone.
LINE_MEMORY_S = 3600.0
#: Samples that one round of a settled run stands for.
SAMPLES_IN_A_ROUND = 10
#: The most that a sample is doubted for recent misses, in voltmeter variances. A larger miss is the estimate's.
MOST_MISFIT = 800.0
#: The first standard deviations of the lines' errors, as shares: of r and x together, of an error that does not grow
#: with length, and of r alone. Good data soon raise them, while a wide prior would let poor data spoil good records.
FIRST_SPREAD = 0.03
FIRST_LENGTH_SPREAD = 0.04
FIRST_RATIO_SPREAD = 0.003
#: How many lines those first values count as, so that one line's noise cannot raise them.
FIRST_LINES = 4.0
#: Samples over which an error of the equation itself does not average out. Without it, clean voltmeters would make
#: the fit sure of whatever explains that error.
LASTING_SAMPLES = 500
#: The weights of three such errors' variances. They were set on simulated feeders, so that no estimate is worse than
#: the rated data.
BY_LOSSES = 2.0
BY_UNEVEN_FLOWS = 20.0
BY_MISSTATED_LOADS = 0.1

# ---- Constraint tightening (opf/tightening.py and its parts, estimation/available_power.py) ----

#: Standard deviations of the model's error that `auto` margins cover. The error passes them 0.6% of the time.
CONFIDENCE = 2.5
#: The widest `auto` margin on a voltage [p.u.], unless the voltmeters are worse. It is a tenth of the usual band.
MOST_MARGIN_PU = 0.01
#: The share of a band, or of a rating, that a back-off may take, so that some setpoint is always left.
MOST_NARROWING = 0.7
#: How far a unit's available power can move, as a share for each √s. It suits the default broken cloud.
PV_RAMP = 0.08
#: The most that it rises in one round trip, as a share of the rating: from a cloud's shadow to full sun.
MOST_RISE = 0.45
#: The most that all units lose together in one round trip, as a share of their power. Clouds do not cover all at once.
MOST_FALL = 0.25
#: The share of such a fall that can come on one phase alone, since one sky is over all three.
ONE_PHASE_SHARE = 0.3
#: The share of the bound on the rise that a unit gets while its sun is steady. The rest would be taken from others.
STEADY_HEADROOM = 0.3
#: The time [s] in which the sun behind a cap is taken to grow by the rating, so that no unit stays capped for ever.
HIDDEN_RISE_S = 2400.0
#: How near its setpoint a unit counts as at it, as a share of its rating; an inverter's usual accuracy.
AT_SETPOINT = 0.01
#: Where absorbing is bounded, how much more a unit may absorb than in its last command, as a share of its rating.
ABSORBING_STEP = 0.2

# ---- Tap changers and regulators (opf/regulators.py, estimation/relays.py) ----

#: The time [s] in which taps answer a change. Relays usually wait 30 to 45 s.
TAP_RESPONSE_S = 45.0
#: How far the upper limit is relaxed while the taps go first [p.u.]. From 1.05, that stays below where inverters trip.
LEFT_TO_TAPS_PU = 0.035
#: A change of a regulator's voltage [p.u.] that does not move its tap: the usual half band of 1 V in 120.
DEAD_BAND_PU = 0.008
#: How many dead bands a slow loop may pull a regulator's voltage down. That drives a usual tap up by three steps.
SLOW_DEAD_BANDS = 3
#: The share of the absorbed Q that a slow loop hands over to the taps in each round trip. More would oscillate.
HANDED_OVER = 0.1

# ---- Fairness (opf/fairness.py) ----

#: A unit's weight falls by e for each 1/16 by which its loss lags the worst unit's, so those that help lose alike.
FAIRNESS_STEEPNESS = 16.0
#: The least weight, so that a unit which hardly relieves a limit is not curtailed for the sake of equality.
FAIRNESS_LEAST_WEIGHT = 0.08
#: The weights look ahead by the longer of this time [s] and so many round trips. With less they would oscillate.
FAIRNESS_HORIZON_S = 30.0
FAIRNESS_HORIZON_TRIPS = 120
#: The factor by which a weight may change in a step. Moving power between units moves a voltage by the model's error.
FAIRNESS_MOST_FACTOR = 1.02

# ---- The safety filter (safety.py) ----

#: A change [p.u. of margin] for which the linear model is believed, since its error is then below a violation.
TRUSTED_PU = 2e-3
#: Beyond that, the true change may be so many times the predicted one, as with lines half as long again as rated.
MODEL_ERROR = 1.5
#: A move whose P and Q change a voltage by this much [p.u.], added by size, sags it by about 0.01 p.u. on AC.
LONG_MOVE_PU = 0.15
#: The sag [p.u.] under the lower limit, and under what was expected, at which a move is halved.
MOST_SAG_PU = 0.02
