"""The `--demand` option: a number, a list of numbers, or a file with a series."""

import math
import os
import re
from pathlib import Path

from saddlenet.broker.errors import InputError
from saddlenet.scenarios.series import read_series

MAX_PERIODS = 1_000  # a generator's ramp limits make one dense problem over all periods
_COLUMN_NAMES = ("demand", "load", "total demand", "total load", "system load", "pd", "p_set", "mw")
# 1,200 and 850,5 are as likely one number as two periods.
_ONE_NUMBER_OR_TWO = re.compile(r"\d{1,2},\d{3}(\.\d+)?|\d{3,},\d{1,2}|\d+,0\d+|\d{2},\d")


def read_demand(option: str, encoding: str | None = None) -> list[float]:
    """The demand of each period."""
    option = option.strip()
    if _ONE_NUMBER_OR_TWO.fullmatch(option):
        raise InputError(
            f"--demand {option} could be one number or two periods; write one number with a decimal point and no "
            f"thousands separator, or two periods as '{option.replace(',', ', ')}'"
        )
    try:
        demand = [float(part) for part in re.sub(r"\s*MW$", "", option, flags=re.IGNORECASE).strip("[]").split(",")]
    except ValueError:
        path = Path(option).expanduser()
        if not option or not (re.search(r"\.[A-Za-z]\w*$", option) or os.path.exists(path)):
            raise InputError(
                f"--demand '{option[:60]}' is not a number, a list such as 700,850,900 or a file; give one of those"
            ) from None
        demand = read_series(path, _COLUMN_NAMES, encoding)
    if not all(map(math.isfinite, demand)):
        raise InputError(f"--demand {option[:60]}: give finite numbers")
    if len(demand) > MAX_PERIODS:
        raise InputError(
            f"--demand {option[:60]} has {len(demand):,} periods, more than the limit of {MAX_PERIODS:,}; "
            "solve it in shorter stretches"
        )
    return demand
