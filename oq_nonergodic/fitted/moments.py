# TEMPORARY
from oq_nonergodic.fitted.term_space.moments import *  # noqa: F403
