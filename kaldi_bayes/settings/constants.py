"""The constants of the speaker's model that are neither learnt nor options, each with its reason.

They were chosen on the development sets of docs/results.md, all together. Frames are taken to come
100 to a second.
"""

FRAMES_A_SECOND = 100

# The streams

# The share of the score that the adapted final.alimdl has, while it fits the speech. The two
# streams make different errors, and the SAT model is a little the better.
SI_WEIGHT = 0.4
# How far that stream's log-likelihood may fall behind the other's, in nats a frame, before its
# share starts to shrink, and where it has none. It is under 3.5 on speech like the training
# speech, and from 5 to 30 on other speech, since a transform of the means moves no variances.
STREAM_GAPS = 3.5, 6.0
# The second stream doubles the time that rescoring takes. It is left out of that if the first
# predicts the speaker's held-out utterances better, by this many standard errors.
CLEAR_LEAD = 2.0
# But even a weaker stream helps where hypotheses compete, so it stays if two paths that are drawn
# from their lattices differ in more than this share of the speech frames. In loud noise they always
# do, and the stream gains too little there for its time.
MUCH_DOUBT = 0.15

# The sample that the main search is adapted to

# The seconds of speech that a full transform needs.
SAMPLE_SECONDS = 30.0
# The first pass only has to give rough posteriors, for which a narrow lattice is enough.
FIRST_LATTICE_BEAM = 4.0
# What its statistics count for. A transform that fits its errors closely would hide the right
# words from the main search.
SAMPLE_WEIGHT = 0.5
# No utterance fills more than this share of the sample, so that one odd utterance is outvoted.
LARGEST_SHARE = 0.25
# EM ends when a pass gains less than this, in nats a frame, or after this many passes. A start
# that all the speech will then correct may be rougher.
CONVERGED, ROUGHLY, MOST_PASSES = 0.2, 1.0, 5
# Adapting to the first pass gains up to 7 nats a frame on speech like the training speech. If it
# gains more, the pass has found too few of the words, and is repeated under the adapted model. Each
# number is the gain that calls for one more search.
FAR = 8.0, 0.5, 0.5
# A sample with less than this share of the speech that is wanted is searched again in any case,
# since each of its errors weighs more.
SHORT_SAMPLE = 0.5

# What is discounted

# A frame is no speech if its log-likelihood is this far below the usual one, for each dimension.
# That is an error of over three standard deviations in every dimension at once.
OUTLYING = 5.0
# Fewer dimensions count as this many, since chance then takes a frame further in each.
FEWEST_DIMENSIONS = 20
# The most frames that one phone counts for. A longer one is a pause, a hum or a hiss.
LONGEST_PHONE = 60
# An utterance counts for less once it strays this many times as far as the speaker's others do,
# beyond what chance explains. Their own reach 1.4, and another voice has 3 or more.
STRAYING = 1.4
# A few utterances that fit their own sample look steadier than a speaker is. So no speaker is taken
# to stray less than this share of what the model expects.
STEADIEST = 0.7

# The folds

# Each fold is scored with the other seven eighths of the speech. More folds cost time, and add
# little speech.
FOLDS = 8
# A speaker with few utterances has them cut into pieces of at least this many frames, which is
# enough for a piece's own transform.
SHORTEST_PIECE = 300
# The variance of a lone utterance's pieces about it, as a share of that of utterances about their
# speaker. They have the same microphone, mood and moment.
PIECE_STRAYING = 0.4

# The tree

# The variance of a shift at each level, in units of a Gaussian's own, unless a prior has learnt it.
TREE_SPREADS = {"region": 0.1, "phone": 0.005, "state": 0.005, "pdf": 0.0125, "gaussian": 0.025}
# The number of points that span the regions, and a region's squared width as a share of the mean
# squared distance between two Gaussians. Twice as many points gain nothing.
REGIONS, REGION_WIDTH = 192, 0.3
# The frames that the prior is worth, for a pdf's mixture weights and for a phone's variances.
WEIGHT_FRAMES, VARIANCE_FRAMES = 30.0, 100.0
# The correlation between the errors of two frames in one visit to a state. Without it, one long
# vowel would count as many examples.
FRAME_CORRELATION = 0.5
# A speaker's own folds have as much say in the levels' variances as the prior has, once they hold
# this many frames of speech.
SPREAD_FRAMES = 10_000.0
# Training learns the variances from about this many frames. More would not change them.
LEARNING_FRAMES = 150_000

# The utterance's own transform

# Its variance about the speaker's, as a multiple of the prior's, unless a prior has learnt it.
UTTERANCE_SPREAD = 0.5
# Training, and then each speaker's own utterances, revise that value. It counts as if this many
# entries of transforms had shown it, which is about what five utterances determine.
SPREAD_ENTRIES = 1000.0

# The rate of speech

# The prior is worth this many visits to states, which is about two words at the model's own rate.
RATE_VISITS = 20.0
# A visit counts as at most this many times its state's mean. A longer one is a pause.
LONGEST_VISIT = 5.0
# The least and the most weight that the rate can give to acoustic costs.
RATE_WEIGHTS = 0.5, 2.0

# Noise and rooms

# What a speaker's statistics count for in an environment, and what those from one count for
# elsewhere. The second is less, since their words are less sure and some noise is left in them.
INTO_NOISE, OUT_OF_NOISE = 1.0, 0.25
# Contrast is the share of the Gaussians' separation that an environment leaves. Below the first
# value, a search's beams narrow by this power of it, lest it take many times as long.
FULL_CONTRAST, CONTRAST_POWER = 0.65, 0.4
# Less counts as this much, or else the beams would close on the few paths that noise favours.
LEAST_CONTRAST = 0.15
