"""The functions that the score needs, a file each, and their values on any block of rows."""
