"""Formulas such as ``log(wage) ~ policy * female | state``. formulaic is loaded only for one."""
