"""The release, which results record."""

VERSION = "0.1.0"
