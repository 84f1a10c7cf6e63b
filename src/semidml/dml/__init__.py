"""The DoubleML subclass: the only place that touches DoubleML's private names."""
