"""One reader for detector files of every kind. docs/detector-files.md says what it takes."""

from sim_core.formats.detectors.measurements import Measurements
from sim_core.formats.detectors.reader import read_measurements
from sim_core.formats.detectors.sites import read_sites
from sim_core.formats.read_options import ReadOptions

__all__ = ["Measurements", "ReadOptions", "read_measurements", "read_sites"]
