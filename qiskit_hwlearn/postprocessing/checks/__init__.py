"""Tests of the assumptions behind an error bar. They warn, and change no number."""
