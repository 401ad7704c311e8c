"""The search for the penalties, behind ``NRLRGHead.tune``."""
