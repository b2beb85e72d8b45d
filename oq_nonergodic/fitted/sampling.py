# TEMPORARY
from oq_nonergodic.fitted.term_space.sampling import *  # noqa: F403
