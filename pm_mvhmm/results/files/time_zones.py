"""The time zones of labels, as a file holds them."""

import datetime as dt
import os
from typing import Any

import pandas as pd
from dateutil import tz


def zone_name(zone: dt.tzinfo | None) -> str | None:
    """Name the time zone as pandas does, if it is more than the offset that ISO 8601 holds."""
    if isinstance(zone, tz.tzlocal):
        return "tzlocal()"
    if isinstance(zone, tz.tzfile):
        # Not every such zone has a key, but each shows the path that it was read from.
        path = repr(zone).removeprefix("tzfile('").removesuffix("')")
        key = getattr(zone, "key", None) or path.rpartition("zoneinfo/")[2]
        return f"dateutil/{key}" if not os.path.isabs(key) and tz.gettz(key) == zone else None
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def encode_zone(zone: dt.tzinfo) -> Any:
    """Return the name of a zone, or else its library, its fixed offset and what it is called."""
    if name := zone_name(zone):
        return name
    offset, library = zone.utcoffset(None), type(zone).__module__.partition(".")[0]
    if offset is None or library not in ("datetime", "dateutil", "pytz"):
        raise ValueError(
            f"the time zone {zone!r} has neither an IANA name, such as 'Europe/Rome', nor a "
            "fixed offset"
        )
    return [library, offset.total_seconds(), zone.tzname(None)]


def decode_zone(content: Any) -> dt.tzinfo:
    """Invert `encode_zone`."""
    if isinstance(content, str):
        return pd.DatetimeTZDtype(tz=content).tz
    library, seconds, name = content
    offset = dt.timedelta(seconds=seconds)
    if library == "pytz":
        import pytz  # pandas 3 does not need it, so only the files that do ask for it.

        return pytz.FixedOffset(offset // dt.timedelta(minutes=1))
    return tz.tzoffset(name, offset) if library == "dateutil" else dt.timezone(offset, name)


def zone_shown_as(name: str, zone: dt.tzinfo) -> dt.tzinfo:
    """Complete a label's zone with what only the name of its dtype says."""
    if name.startswith("tzfile("):
        return decode_zone(f"dateutil/{zone}")
    if isinstance(zone, dt.timezone) and name != str(zone):
        return dt.timezone(zone.utcoffset(None), name)
    return zone
