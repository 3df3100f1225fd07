"""The age-structured production model (ASPM) of Johnston and Butterworth (2016), for any stock."""
