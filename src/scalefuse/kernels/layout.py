"""Columns of the small tables that describe a model to the kernels, and sizes that all share."""

PACK_BYTES = 64

# Of its diagonal entry: a smaller pivot is raised to this, so that a factor stays finite.
TINY_PIVOT = 1e-15

# A node's record: its position, its time and a small number for its site, then per component its
# amplitude (node weight times mixing weight times standard deviation times loading); with mixing,
# then the mixing weights and the mixing terms.
X, Y, Z, TIME, SITE, AMPLITUDE = range(6)

# A component. It is isotropic in (XX dx + XY dy, YY dy, ZZ dz), where x is the record's field
# FIRST_AXIS: X, or SITE if sites are independent. NEW_SHAPE says whether that map differs from the
# previous component's. The next two are one over the squared ranges.
XX, XY, YY, ZZ, FIRST_AXIS, NEW_SHAPE, PER_SQUARE_METRE, PER_SQUARE_DAY = range(8)
# OWNER is PROCESS, for the first components, or the source whose error the component is.
SEPARABLE, OWNER, FAMILY, VARIANCE, MIXING_COEFFICIENTS = range(8, 13)
PROCESS = -1
EXPONENTIAL, MATERN_3_2, MATERN_5_2, TABULATED = range(4)

# A source. It sees a static component of the process times both of its gains.
ERROR_VARIANCE, SITE_VARIANCE, GAIN, PATTERN_GAIN = range(4)

# Per component, the Jacobian's column for each derivative, or -1. The first three are by the
# parameter's logarithm, as is the smoothness. Sources have a like table, in their own order.
BY_VARIANCE, BY_RANGE, BY_TIME_RANGE, BY_STRETCH, BY_SHEAR, BY_SMOOTHNESS, BY_MIXING = range(7)

# Pairs 0 and 1 are the constants 0 and 1, which pad short sets with independent rows.
FIRST_PAIR = 2

# A tabulated correlation has cubics on equal parts of each doubling of the distance.
LOWEST_DOUBLING, DOUBLINGS, PART_BITS = -44, 53, 6
