from . import sip as sip
from .status import InputError as InputError
from .status import Status as Status
