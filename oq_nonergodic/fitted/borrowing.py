# TEMPORARY
from oq_nonergodic.fitted.term_space.borrowing import *  # noqa: F403
