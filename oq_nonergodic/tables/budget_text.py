# TEMPORARY
from oq_nonergodic.tables.text.budget import budget_rows as budget_rows
from oq_nonergodic.tables.text.budget import describe_budget as describe_budget
from oq_nonergodic.tables.text.budget import reference_distance as reference_distance
