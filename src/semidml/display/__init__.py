"""Numbers, sentences and tables as text. Every other package may use these."""
