"""The numbers in fusion's engine that change results, each with its reason."""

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

# Priors: standard deviations of logarithms

PRIOR_WIDTH_OF_RANGES = 1.5
PRIOR_WIDTH_OF_TIME_RANGES = 2.0
"""Two of them span all that a design can resolve, from its spacing or step to its size."""
PRIOR_WIDTH_BETWEEN_RANGES = 0.2
"""Of a lasting pattern and a lasting error: a grid is believed about alike at all scales."""
PRIOR_WIDTH_OF_DIRECTIONS = 0.5
"""A ratio of 3 between the ranges is then ordinary, and one of 50 needs strong evidence."""
PRIOR_WIDTH_OF_PATTERN_GAINS = 0.5
"""A source sees what lasts within about a factor of three of how it sees what changes."""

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
"""Per term. In a large job, a direction can be certain and still not matter."""
ROUGH_NEIGHBORS = 12
"""In records, where they are chosen greedily, the first few do most of the work."""
ROUGH_ROWS = 40_000
"""Of a record on which structures are compared. Beyond that the choice hardly changes."""
CHOSEN_TOLERANCE = 0.1
"""In log-likelihood: estimates are then within half a standard error of the maximum."""
FITTED_PLACES = 2000
"""A chosen structure's parameters come from about so many, or from a patch around each station.
More pixels would only outvote the stations, and the map uses them all."""
PRIOR_VARIANCE = 2.0
"""The mode of a variance's prior, over the equal share that it starts from."""

# The allowance for an estimated covariance

PARAMETER_DRAWS = 12
AVERAGED_ROWS = 10_000
"""The draws are judged on about so many, since only a ratio is wanted of them."""
CERTAIN_ENOUGH = 0.1
"""If no parameter's logarithm has a larger standard error, the allowance is under 1 %."""
WIDEST_POSTERIOR = 1.0
"""For a logarithm. Laplace's approximation says nothing that far from the maximum."""

# The check of further sources at held-out stations

FEWEST_CHECKED_STATIONS = 5
SURE_GAIN = 2.0
"""In standard errors. A source whose gain is nearer to 0 could match the stations by chance."""
