# TEMPORARY
from oq_nonergodic.tables.text.description import describe_residuals as describe_residuals
from oq_nonergodic.tables.text.description import describe_table as describe_table
