"""The kinds of setting, each behind the two classes of ``protocol``."""
