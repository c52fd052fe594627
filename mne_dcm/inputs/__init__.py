"""The one door: any accepted input to checked arrays, names, times and conditions."""

from .channels import pick_channels
from .conditions import Conditions, Design, split_conditions
from .connections import (
    mentioned_names,
    parse_connections,
    parse_modulations,
    parse_network,
)
from .signals import Signals, check_values, read_signals, time_window
