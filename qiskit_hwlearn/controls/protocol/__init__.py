"""All that the rest of the package asks of a kind of setting, parted by who asks.

A kind subclasses what it has, and is listed in ``controls/kinds.py``.
"""
