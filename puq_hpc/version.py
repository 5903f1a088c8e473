"""The release number."""

VERSION = "0.2.0"
FIRST_RELEASE = "0.1.0"  # the only one that did not record itself in a folder's claim
