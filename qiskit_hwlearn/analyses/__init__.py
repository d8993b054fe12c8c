"""Quantities beyond expectation values: functions of estimates, and estimators of their own."""
