"""The sizes by which all the checks tell noise from a fault. Outputs are in x_scale, and inputs in their range."""

import math

from ccast.filtering.change_tests import CAP

NEGLIGIBLE_ERROR = 0.03  # no smaller error is held against a model, a sensor or a limit
LARGE_ERROR = 1.0  # the error that the user would just put up with
INPUT_RESOLUTION = 1e-3  # an input that is this near a value is at it
MAX_DEVIATIONS = math.sqrt(CAP)  # standard deviations that noise stays within, as in the model's own filter
GROSS_RATIO = 10.0  # an error or a leap of so many times the usual is out of all proportion
SPIKE_TICKS = 2  # a spike lasts no longer
SHORT_MEMORY = 20  # readings that show how things stand now
LONG_MEMORY = 100  # readings that show what is usual, which must outlast a bad spell
