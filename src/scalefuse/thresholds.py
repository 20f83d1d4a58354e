"""The numbers in fusion's engine that change results, each with its reason.

Those of rounding and of shortcuts with a stated bound stand beside their code.
"""

# Neighbours

CANDIDATES_PER_NEIGHBOR = 4
"""Of the greedy choice, whose work grows with them."""
OWN_RECORD_SHARE = 0.4
"""Of the neighbours: that many candidates come from the term's own record."""
SPARSE_POINTS = 0.1
"""Of the rows. Below that share, a pixel has no use for more than the very nearest stations."""
DEAR_NODES = 4
"""Per row. From so many on, pairs are dear, and near sets, which share more of them, are faster."""
SPEEDS_FOR_NEAREST = 64
"""Components whose range over time range differs by more have no one measure of what is near."""
MOST_FOR_MAXMIN = 50_000
"""Rows. That order is one task over all of them, and a random one is nearly as good."""
POOR_APPROXIMATION = 0.03
"""Per term. From there on it can bias the estimates."""
SHOWING_APPROXIMATION = 1e-3
"""Per term. From there on, slow weather can pass for a lasting effect among few neighbours."""
ENTRIES_FOR_EVIDENCE = 2.5e7
"""Rows times neighbours squared: what the one pass for the effects may then cost."""

# Censored readings

DAMPING = 0.7
"""Of a round. All rows move at once, and near ones would overshoot together."""
MOST_FROM_LATER_TERMS = 0.9
"""The share of a cavity's variance that they may take. With all, rounds on a grid diverge."""
ROUNDS_PER_STEP = 2
SETTLED = 0.06
"""In sd of a reading given the others."""
CENSORED_TOLERANCE = 0.004
"""In log-likelihood, over the root of the number of rows. Rounds leave about as much unsettled."""
CENSORED_ROWS = 40_000
"""The parameters come from about so many. The map uses them all."""
SHARE_IN_ROUNDS = 0.4
"""Of the neighbours, in an image of more rows. A row is predicted from its later terms too."""

# The transform

PILOT_ROWS = 5000
SPAN_FOR_TRANSFORMS = 2.0
"""The greatest value over the least. Within that, every transform is nearly a straight line."""
WORTH_A_TRANSFORM = 0.01
"""The mean of the shares by which it must lower the CRPS and the RMSE."""

# Bad sensors

FEWEST_JUDGED = 30
"""Readings of a source. With fewer, nothing is known of its tails."""
ODD = 5.0
"""In robust sd. Readings that lie farther off are set aside while all are judged."""
SPIKE_SHARE = 1e-3
"""The least that is expected of wrong readings."""
ODDS_OF_A_SPIKE = 10.0
"""A real extreme that is lost costs more than a wrong one that is kept."""
LEAST_WIDTH_OF_SPIKES = 10.0
"""In sd of a reading given the others."""
OFTEN_AT_A_FLOOR = 0.05
"""The share of readings from which a quantity comes in showers or hot spots."""
FAILURE = 1e-6
"""The prior odds that a run of equal readings is a dead sensor's."""
FLUKE = 0.01
"""The chance that a sound reading defies the others. So one reading cannot convict a run."""
RECOVERY = 0.02
"""The chance for each step that a blocked gauge is mended."""

# Tiles of a prediction

TILE_PER_NEIGHBOR = 8
"""A tile's set serves many targets, so it can be far larger than a term's."""
SMALLEST_TILE = 128
LARGEST_TILE = 1024
"""Observations in a set, whose work grows as the cube."""
MOST_AS_ONE_TILE = 4096
"""Where no set is large enough, so many observations can still be solved at once."""
LARGE_ENOUGH_TILE = 0.015
"""The share of the variance that a larger set must gain: an error of 0.12 sd."""

# Averages of targets

SLIGHT_BEND = 0.01
"""Of an estimate's distance from the nearest limit. If the transform moves an area's average by
less, its points may vary twice as much as expected, or not at all, and it is right within that."""
DOUBT_OF_A_KNOWN_BEND = 0.2
"""The share that counts against that, of a bend which comes from the lasting effects' posterior.
Only its skewness, and its chance likeness to the day's pattern, are then missed."""
EVEN_STEEPNESS = 0.15
"""Root mean square, about 1. Parts that differ less move the sd of their average by about 1 %."""

# Filters and baselines

FORGOTTEN = 1e-4
"""The share of a filter's weight that its oldest steps may have and still be left out."""
DAYS_OF_A_SEASON = 15
"""On each side of a date. A month of days from each year smooths a normal, and keeps its cycle."""
DAYS_FOR_SEASONS = 730
"""Of a baseline. In a single year, the season cannot be told from that year's weather."""
OBSERVED_BASELINE = 0.9
"""The least share of it that lies between the first and the last observation."""
LEAST_KNOWN_WEIGHT = 0.5
"""Of a filter or a normal, on steps that have their covariates."""
LAGS_OF_ERRORS = (1, 2, 4, 8, 20, 50, 150, 500)
"""In steps. The correlation of a place's errors is worked out at these, and is smooth between."""
TIMES_OF_ERRORS = (0.3, 0.5, 0.7, 0.9)
"""As shares of the record. Several, so that one gap or overpass does not decide."""

# Lasting effects

READINGS_PER_PLACE = 2
"""On average. With fewer, a record fits into a set of neighbours, and places need no effects."""
PLACES_OF_ONE_SOURCE = 32
PLACES_IN_A_SET = 72
"""What an effect is conditioned on. Up to so many places in all, the prior is exact."""
PROBES_IN_FITTING = 56
"""They move an estimate by about a tenth of its standard error, or less."""
PROBES_IN_PREDICTION = 184
"""They move the sd of one effect by about 5 %, and that of a prediction by less."""
PLACES_IN_A_PATCH = 12
"""Of the part of a large job on which a fit starts: enough to surround a term with neighbours."""

# Daily updates

OPEN_STEPS = 16
"""The last so many are judged and summed again at each update, with as many before as context.
Files are seldom later, and a term's neighbours in its own record reach back about as far."""
PLAIN_IN_A_WINDOW = 100
"""Readings that are not at a limit. A dry month alone has no scale."""
SCORED_DAYS = 30
"""Over which the running score is judged."""
LEAST_RUNNING_COVERAGE = 0.88
"""Of 95 % intervals. A month has few independent days, so a sound model strays by some percent."""
LEAST_RUNNING_ERROR = 0.5
"""Root mean square, in sd. Below it, intervals are twice as wide as they need be."""
DRIFTING_DAYS = 10
DRIFT = 4.0
"""A station's mean surprise over those days, in robust sd of all stations' means."""
LEAST_USUAL_DRIFT = 0.5
"""For that sd, in sd of one reading. A station that stays within its intervals does not drift."""
GROWTH_FOR_A_REFIT = 2
"""Of the number of observations. The model has then seen less than it has not."""

# Priors: standard deviations of logarithms

PRIOR_WIDTH_OF_RANGES = 1.5
PRIOR_WIDTH_OF_TIME_RANGES = 2.0
"""Two of them span all that a design can resolve, from its spacing or step to its size."""
PRIOR_WIDTH_BETWEEN_RANGES = 0.2
"""Of a lasting pattern and a lasting error: a grid is believed about alike at all scales."""
PRIOR_WIDTH_OF_DIRECTIONS = 0.5
"""A ratio of 3 between the ranges is then ordinary, and one of 50 needs strong evidence."""
PRIOR_WIDTH_BETWEEN_DIRECTIONS = 0.002
"""Two scales share one direction. With two, they are spent on the shape of the finest detail."""
TELLING_READINGS = 10
"""Of a place, about a direction. More only sharpen what is peculiar to each pair of places."""
PRIOR_WIDTH_OF_PATTERN_GAINS = 0.2
"""Narrow, as it rests on one mean for each station, and multiplies a product's hot spots too."""

# The choice of structure

FEWEST_OBSERVATIONS = 200
"""Of the job for weather on two scales, and of a source for errors of its own."""
FEWEST_SITES = 8
"""Records at so many, however short, bear a pattern that lasts and each station's own weather."""
PRICE = 3.0
"""The log-likelihood that a further parameter must earn: a little more than Akaike asks."""
WORTH_SLOWNESS = 0.005
"""Per term: what the metric form must gain where it makes a job several times slower."""
WORTH_ANISOTROPY = 0.001
"""Per term of a record. It repeats what is peculiar to its sites, which passes for a direction."""
NODES_FOR_SLOWNESS = 100_000
"""From so many on, the metric form counts as slow."""
WIDEST_FOR_ANISOTROPY = 7e6
"""Metres. Beyond that, a sphere has no directions that hold throughout."""
MOST_DISPERSION = 30.0
"""By which heavy tails may raise a price. A sample's kurtosis can rest on a few values."""
ROUGH_NEIGHBORS = 12
"""In records, where they are chosen greedily, and in dense data, the first few do most work."""
ROUGH_ROWS = 40_000
"""Of a record on which structures are compared. Beyond that the choice hardly changes."""
SHARE_IN_STEPS = 2 / 3
"""Of the neighbours, in the last steps on a record of more rows. It halves their work, and the last
third of a greedy choice hardly moves the estimates."""
CHOSEN_TOLERANCE = 0.1
"""In log-likelihood: estimates are then within half a standard error of the maximum."""
TOLERANCE_PER_ROW, TOLERANCE_PER_UNKNOWN = 1e-5, 0.02
"""It grows to the less of these: a fifth of a standard error (rms). In a large job another plan of
neighbours moves the maximum further. A small one has flat valleys, where a step promises little."""
FITTED_PLACES = 2000
"""A chosen structure's parameters come from about so many, or from a patch around each station.
More pixels would only outvote the stations, and the map uses them all."""
PRIOR_VARIANCE = 2.0
"""The mode of a variance's prior, over the equal share that it starts from."""

# Learned effects

KNOTS = 17
BENDS = 5
"""The smoothest of a curve's shapes. Later ones hold under 1 % of its prior variance."""
HARMONICS = 3
LONG_RECORD = 0.9
"""In years. From there on the time of year can be told from the date."""
SMALLEST_EFFECT = 0.03
"""In sd of what the terms leave. The prior's sizes lie evenly, as logarithms, between this and the
sd of the values."""
SLIGHT_EFFECT = 0.015
"""In that same sd. A block that may be no larger, and that the data do not call for, is dropped."""
DOUBT_BEYOND = 0.25
"""Beyond the range seen, a slope may differ by this share of itself."""
WORTH_A_SLOPE = 0.001
"""Per term. In a large job, a change of slope can be certain and still not matter."""

# The allowance for an estimated covariance

PARAMETER_DRAWS = 12
AVERAGED_ROWS = 10_000
"""The draws are judged on about so many, since only a ratio is wanted of them."""
CERTAIN_ENOUGH = 0.1
"""If no parameter's logarithm has a larger standard error, the allowance is under 1 %."""
NEGLIGIBLE_ALLOWANCE = 1e-3
"""Of the variance. If the first four draws add less, the others are spared."""
WIDEST_POSTERIOR = 1.0
"""For a logarithm. Laplace's approximation says nothing that far from the maximum."""
PLAUSIBLE = 2.0
"""In log-likelihood: a rival this near to the fit is within a 95 % interval."""
MATERIAL_SHARE = 0.05
"""Of the variance. A rival that moves less changes no sd by more than a few percent."""
MOST_SINGLE_READINGS_FOR_RIVALS = 1000
MOST_ROWS_FOR_RIVALS = 200_000
"""Beyond these, a second fit is dear, and close stations tend to settle the matter."""
MANY_SITES = 200
"""With so many, Student's variance of a new site's offset is within 2 % of the normal one."""

# The check of further sources at held-out stations

FEWEST_CHECKED_STATIONS = 5
"""With fewer, a comparison at them is chance."""
CHECKED_READINGS = 1200
CHECKED_SITES = 160
"""Each site takes a solve for the effects, and more hardly sharpen the comparison."""
SAME_STATION = 1e-3
"""Of the region's size: sensors that are closer together are left out together."""
SURE_GAIN = 2.0
"""In standard errors. A source whose gain is nearer to 0 could match the stations by chance."""
