"""The settings with a statistical meaning. The steps take their bars and sample sizes from these.

The user's `tolerance` and `effort` are the other two. A number that only one file needs is named
there, with its reason.
"""

import math
from statistics import NormalDist

FALSE_ALARM = 0.01
"""How often a test may find something that is not there."""

SIGNIFICANT = math.ceil(NormalDist().inv_cdf(1 - FALSE_ALARM / 2))
"""The standard errors by which a normal estimate must stand out."""

FAR_TOO_HIGH = math.ceil(-math.log(FALSE_ALARM))
"""The log-factor by which any unbiased estimate must stand out, by Markov's inequality."""

MISSED_MODE = 0.05
"""The chance of missing a mode whose basin is as large as that of the rarest one found."""

ENOUGH_HITS = math.ceil(-math.log(MISSED_MODE))
"""How often every local mode that matters must be found for that, by Poisson's law."""

CHECKED_ESS = 600
"""What the checks need of an estimate, however loose the tolerance. It shows 4% of the mass."""

FEWEST_POINTS = 256
"""Of a sample that something is measured on. It gives any share to 3%."""

PAYS = 3
"""A better fit is sought while the estimate would cost this many times as much as seeking it."""
