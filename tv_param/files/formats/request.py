"""What every format's reader is told, beside the open file."""

from typing import NamedTuple

from tv_param.files.scratch import Scratch
from tv_param.limits import Limits


class Request(NamedTuple):
    limits: Limits
    scratch: Scratch
    is_map: bool  # Files beside it give coordinates or a mask, which count the stored rows.
