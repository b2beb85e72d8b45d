# TEMPORARY
from oq_nonergodic.fitted.cross_validation.scoring import *  # noqa: F403
