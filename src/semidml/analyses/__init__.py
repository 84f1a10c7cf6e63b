"""What can be asked of a fit: plain functions of a ``Result``, and the tables that they return."""
