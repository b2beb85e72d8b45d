# TEMPORARY
from oq_nonergodic.tables.text.cautions import cautions as cautions
from oq_nonergodic.tables.text.cautions import is_corrected as is_corrected
from oq_nonergodic.tables.text.cautions import other_backbone as other_backbone
from oq_nonergodic.tables.text.cautions import terms_backbone as terms_backbone
