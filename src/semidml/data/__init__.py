"""The data class, the encoding of its columns, and sources of unlabeled rows."""
