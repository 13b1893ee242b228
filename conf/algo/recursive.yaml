# One sample a step, like Algorithm 1, with the critic backed up through a recursive fit of the
# plant. It reads Q and R. All scales come from the data, so these settings suit every plant.
name: recursive
_target_: torchlqr.algorithms.recursive.Recursive

memory: null # forget over about this many samples, to follow a plant that changes; null never does
# It explores more while it puts its own relative cost gap above the tolerance. null takes 0.008,
# for low regret, in an Agent and for up to 3,000 samples or a memory that short. A longer run aims
# at a gain that is more exact by the square of its length, and its regret grows in proportion.
tolerance: null
warm_up: 20 # samples under K0, after the first states + inputs; a slow loop is safer with more
