from . import methods as methods
from . import penalties as penalties
from .conv.bpdn import ConvBPDN as ConvBPDN
from .core.loop import Iteration as Iteration
from .core.result import ConvergenceWarning as ConvergenceWarning
from .core.result import Result as Result
from .core.result import Status as Status
from .core.threads import get_num_threads as get_num_threads
from .core.threads import set_num_threads as set_num_threads
from .dense.bpdn import BPDN as BPDN
from .dense.bpdn import MMVBPDN as MMVBPDN
from .dense.omp import omp as omp
from .dictionaries.dct import dct_dictionary as dct_dictionary
from .dictionaries.dct import dct_filters as dct_filters
from .imaging.codes import Codes as Codes
from .imaging.codes import load_codes as load_codes
from .imaging.denoising import denoise as denoise
from .imaging.encoding import encode as encode
from .imaging.patches import assemble_patches as assemble_patches
from .imaging.patches import extract_patches as extract_patches
from .imaging.tikhonov import tikhonov_split as tikhonov_split

__version__: str
