"""# TEMPORARY"""

from oq_nonergodic.engine.datastore.disaggregation.contexts import DatastoreContexts

Stored = DatastoreContexts
