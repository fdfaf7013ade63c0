"""What users pass in: arrays, labels and options, each checked once."""

from skcara._validation.arrays import as_floats, check_matrix
from skcara._validation.constraints import COUNT, EXPONENT, FLAG, NON_NEGATIVE, Constraint, is_real
from skcara._validation.containers import in_memory, library, slices
from skcara._validation.docs import documented
from skcara._validation.labels import feature_labels, row_names
from skcara._validation.measured import check_sample_weight
from skcara._validation.nonfinite import check_finite, is_finite
from skcara._validation.options import Options, check_options
from skcara._validation.warning import warn
