"""The release number, shared by the compiler and the runtime."""

VERSION = "0.1.0"
