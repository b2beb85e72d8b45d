# TEMPORARY
from oq_nonergodic.fitted.cross_validation.folds import *  # noqa: F403
