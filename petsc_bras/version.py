"""The number of this release. It is read without importing the package too."""

VERSION = "1.2.0"
