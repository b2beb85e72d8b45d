# TEMPORARY
from oq_nonergodic.fitted.term_space.kriging import *  # noqa: F403
