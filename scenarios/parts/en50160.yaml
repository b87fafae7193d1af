# The supply voltage of EN 50160 in low-voltage networks: 95% of the 10-minute means within ±10%, and all within +10% and −15%.
#
# Source: the standard's rule for supply voltage variations, as Schneider Electric's technical note 7EN72-0197-01 gives it for
# EN 50160:2010. The standard's own text was not consulted.
# The limits are shares of 230 V. If the limited buses have another base, such as 415 V between phases, extending this part converts them.
# A pass is no proof of compliance. The share is taken over the whole run, where the standard takes each week; the means are
# plain and not RMS, and start with the run and not on the clock. Not checked: the stricter share for medium voltage, frequency,
# flicker, rapid changes, dips, swells, unbalance, harmonics and interruptions. Loading and exchange go by the same means.
objective:
  v_min_pu: 0.9
  v_max_pu: 1.1
  mean_s: 600
  allowed_share: 0.05
  outer_limits_pu: [0.85, 1.1]
